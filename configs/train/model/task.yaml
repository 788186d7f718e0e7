# @package _global_
# A Task of your own, which may be in the current folder:
#   model=task model._target_=my_module.MyTask.for_data +model.width=64
model:
  _target_: ???
