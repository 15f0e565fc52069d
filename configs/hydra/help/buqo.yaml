app_name: buqo
header: ""
footer: ""
template: |
  buqo: is this structure real? Hypothesis tests on radio and MRI images.

    buqo +experiment=ri_struct1                      one of the paper's experiments
    buqo data=file data.path=FILE output_dir=first   image your measurements
    buqo data=file data.path=FILE map.from=first structure=region structure.path=REGIONS
    buqo data=file data.path=FILE structure=detect solver=none
    buqo data=file data.path=FILE data.subtract=MODEL structure=candidates structure.path=LIST
    buqo --multirun +experiment=ri_struct3 data.ratio=0.5,1 output_dir=sweep
    buqo --gather sweep                              a sweep's verdicts in one table

  Choose from each group with group=option (for experiment: +experiment=option):

  $APP_CONFIG_GROUPS
  Change a setting with key=value. These are the settings of the options chosen;
  add an option to see its own, as in: buqo data=file structure=region --help

  $CONFIG
  docs/reference/command.md explains every setting; --hydra-help lists Hydra's flags.
