from .tables import read_table as read_table
from .writing import write_csv as write_csv
from .writing import write_json as write_json
