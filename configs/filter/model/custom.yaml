# The import path of a function or class that returns a GeneralizedFilter. It may be in the
# current folder. Give its arguments as +model.name=value.
_target_: ???
