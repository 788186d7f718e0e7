# Any LightningDataModule:
#   data=module data._target_=my_package.MyDataModule +data.batch_size=64
_target_: ???
