"""Help texts. They import nothing heavy, so that they answer at once."""

import textwrap

from iigatorch.cli.groups import choices

_SEARCHES = textwrap.fill(", ".join(choices("optimizer")), 80, initial_indent=" " * 22, subsequent_indent=" " * 22)

OVERVIEW = """\
iigatorch trains populations of small networks to predict and forecast.

Usage: iigatorch COMMAND [key=value ...]

  forecast    Forecast the next periods of a table, with ranges and a backtest
  train       Train networks that predict one column from the others
  tune        Search for the settings with which `train` does best
  predict     Use a saved model on new rows
  optimize    Find the inputs at which a trained model predicts the best result
  compare     Compare search algorithms fairly on one table
  reproduce   Rebuild the steel paper's tables and figures
  devices     Say which GPUs can be used, check their kernels, and time them

Most run on a shipped table until you name your own:

  iigatorch forecast
  iigatorch forecast sales.xlsx

iigatorch COMMAND --help has more, and --version prints the version.
"""

_DATA = """\
  data.path=FILE      A CSV, TSV, xlsx, xls, ods, Parquet or .mat file, also
                      packed; or a list, a pattern or a folder of such files
  data.locale=cs_CZ   How it writes numbers and months, if they are not read
  data.date_format=X  How it writes times: a pattern such as %d%m%Y, or epoch
  data.where={A:x}    Keep only the rows in which column A is x
  data.target=NAME    The column to predict; -1 is the last
  data.time=NAME      The column of years, months or dates, or [year,month]
  data.drivers=[A,B]  The columns to predict from (default: all the others)
"""
_COMMON = """\
  output_dir=FOLDER   Where the files go (default: a new folder in outputs/)
  overwrite=true      Replace an earlier run there
  --cfg               Print every setting with its value, and stop
"""

COMMANDS = {
    "forecast": f"""\
Forecast the next periods, with ranges and a backtest against simple methods.

Usage: iigatorch forecast [FILE] [key=value ...]

{_DATA}\
  data.series=NAME    The column that tells series apart, or [store,item]
  data.frequency=X    Sum the rows by hour, day, week, month, quarter or year
  data.count=true     Count rows, or with a column's name its distinct values
  data.gaps=X         A period without a row is zero, or unknown
  data.available=NAME The column that is 0 where nothing could be sold
  data.until=TIME     The last period to use; data.since is the first
  data.future=FILE    The drivers of the periods to come
  data.events=FILE    Campaigns, fairs and closures: event, from and to
  data.items=FILE     Each item's launch, end, price, stock and attributes
  data.groups=[A,B]   The categories or regions to learn within and to total
  holidays=US         The country whose holidays matter, or a column of them
  fiscal_start=N      The month in which your year starts
  horizon=N           Periods to forecast
  levels=[80,95]      The ranges to give, in percent
  previous=FOLDER     Score that earlier forecast, and take over its edits
  overrides=FILE      Your own figures: a table, or a workbook's edited Plan
  lead_time=N         Periods until an order arrives, to get stock levels;
                      with review=1 and service_level=0.95
  point=X             The forecast is the mean, the median, or auto
  resume=true         Continue the interrupted run in output_dir
{_COMMON}
The file alone is enough where it has one time column and one likely target, or
times across the top. Rows at the end with a blank target are the periods to
forecast. Drivers that are not known for them are forecast too.

Examples:
  iigatorch forecast
  iigatorch forecast sales.xlsx horizon=6
  iigatorch forecast orders.xlsx data.target=amount data.frequency=month
  iigatorch forecast data=simulated_orders data.frequency=month
""",
    "train": f"""\
Search for starting weights, fine-tune them, and test on held-out rows.

Usage: iigatorch train [-m] [key=value ...]

{_DATA}\
  data.test=0.2       A share of the rows, times such as [2017,2018], or rows
  data.lags=15        Also predict from the target's last 15 values
  features=NAME       Choose the drivers: all, evolve, grey or components
  optimizer=NAME      {_SEARCHES.lstrip()}
  optimizer.patience=20  Stop a search early; also .target and .seconds
  finetune=NAME       bayesian, lm, adam, gd or none
  loss=NAME           mse, mae, huber, or cross_entropy for numbered classes
  model=NAME          mlp (with model.hidden=10, [16,8] or auto), rbf, elm,
                      lstm, gru, grey; module with model.factory=file.function;
                      or regressor, an ensemble that aims at accuracy
  experiment=NAME     A paper's settings: paper, coal, inventory or industry
  runs=20  seed=0  device=auto
  resume=true         Continue the interrupted run or sweep in output_dir
  -m                  Sweep over values with commas, and rank the results
{_COMMON}
Examples:
  iigatorch train
  iigatorch train data.path=sales.csv data.target=sales data.time=month
  iigatorch train -m optimizer.crossover_prob=0.6,0.75,0.9
""",
    "tune": f"""\
Search for the best values of any keys of `train`, and train the winner.

Usage: iigatorch tune 'space={{key:[low,high],...}}' [key=value ...]

  space={{K:[4,60]}}    Each key's range; [1e-4,1,log]; or choices: [tanh,relu]
  evaluations=50      The number of trials
  search=cmaes        The search over the keys: any of train's optimizers
  folds=5             Score on folds of the training rows, not validation rows
  resume=true         Continue the interrupted run in output_dir
{_COMMON}
Every key of `train` works too. The test rows have no say in the choice.

Example:
  iigatorch tune model=elm space={{model.hidden:[4,60]}} evaluations=20
""",
    "predict": f"""\
Use a saved model on new rows. Columns are matched by name.

Usage: iigatorch predict model_path=FILE [FILE ...] [key=value ...]

  model_path=FILE     The model.safetensors of a train or forecast run
  data.path=FILE      The new rows; for a forecaster, the future drivers
  model.factory=F     For model=module: the function that makes your module
  scenarios=[A,B]     For a forecaster: several such files, side by side
  horizon=N           For a forecaster: periods to forecast
  levels=[80,95]      For a forecaster: the ranges to give
{_COMMON}
Example:
  iigatorch predict model_path=out/model.safetensors data.path=plan.csv
""",
    "optimize": f"""\
Find the inputs at which a model from `train` predicts the best result.

Usage: iigatorch optimize model_path=FILE maximize=NAME [key=value ...]

  maximize=NAME       A target, or a list; minimize=NAME likewise. Several
                      objectives give a front of the best trade-offs
  constraints=[...]   Such as ["a + b + c = 1","cost <= 40"]
  integers=[A,B]      Inputs that are whole numbers
  ranges={{A:[1,5]}}    In place of an input's training range
  fixed={{A:x}}         Inputs that have one value
  caution=2           Deviations by which a prediction is taken to be worse
{_COMMON}
Put quotes round a setting with spaces, brackets or braces.

Example:
  iigatorch optimize model_path=fit/model.safetensors maximize=yield
""",
    "compare": f"""\
Compare methods on the same splits and seeds, at the same number of loss
evaluations, beside no search, random search and simple baselines.

Usage: iigatorch compare [key=value ...]

{_DATA}\
  methods=[A,B]       Searches, each optionally with a fine-tuner: ga+gd
  experiment=NAME     A paper's comparison: paper, coal, inventory or industry
  budget=scored       Count only candidates that are no copy of a parent
  runs=20  splits=1  folds=K  seed=0  finetune=lm  optimizer.evaluations=N
{_COMMON}
Examples:
  iigatorch compare
  iigatorch compare methods=[iiga,pso] data=us_consumption splits=3
""",
    "reproduce": f"""\
Rebuild Tables 2, 3, 4, 7 and 8 and Figures 3 to 6 of the steel paper (Chen and
Cao, 2021), with the printed values beside ours and a verdict on each claim.

Usage: iigatorch reproduce [key=value ...]

  runs=20  seed=0  device=auto
{_COMMON}
Example:
  iigatorch reproduce
""",
    "devices": """\
Say which devices were found, and why a GPU cannot be used. On each GPU that
can, compile the kernels, compare them with torch, and time it beside the CPU.

Usage: iigatorch devices
""",
}
