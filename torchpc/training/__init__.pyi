from .checkpoints import load_checkpoint as load_checkpoint
from .classifier import Classifier as Classifier
from .image_data import ImageDataModule as ImageDataModule
from .task import Task as Task
