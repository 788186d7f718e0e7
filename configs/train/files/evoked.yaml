# @package data
# Your own waveforms: a table, a file of MNE, EEGLAB or ERPLAB, or a folder with one per participant.
_target_: torchpc.training.EvokedDataModule
path: ???
conditions: null # those to compare, each with the first; null takes all
window: null # [first, last] time to fit, in ms
time_column: null # null takes the one called time, else the first
time_unit: null # ms or s; null goes by the column's name, then by its span
channels: null # averaged; null takes the strongest
condition_column: null # of a long table; null goes by the usual names, here and below
participant_column: null
trial_column: null
channel_column: null # if the channels are not columns themselves
value_column: null # the voltages beside a channel_column
where: null # the rows to keep, such as {Session: 1}
condition_pattern: null # a regular expression for the part of a name that is the condition
participant_pattern: null # the same, such as 'sub-[0-9]+'
table: # null detects each
  encoding: null
  delimiter: null
  decimal: null
  sheet: null
  header: null
