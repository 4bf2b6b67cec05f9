# The text of --help. A test checks that it names every key in conf/.
footer: >-
  Quote an argument that holds brackets or braces, which shells expand. --cfg job prints the
  config, and --hydra-help lists Hydra's own options.

commands:
  run:
    module: run
    config: config
    purpose: Run a simulation study. Repeat the command to resume or extend it.
    usage: "[key=value ...]"
    keys: &study
      settings: >-
        Files in conf/setting/, or in setting/ of your --config-dir. Default: [AVY,AVY2,AMR].
        setting= means the same.
      estimators: >-
        Files in conf/estimator/, or in estimator/ of your --config-dir. Default: the setting's own
        list, or else default_estimators.
      default_estimators: The estimators of a setting that names none.
      "n": Numbers of rows. Like p, epsilon and y0, a value or a list that replaces the setting's.
      p: Numbers of covariates.
      epsilon: Shares of outliers; 0 is the clean cell.
      y0: Sizes of the outliers.
      grid.NAME: The levels of any argument of the design, which becomes a factor of the study.
      tuning.NAME.KEY: The levels of an estimator's argument. Each is fitted to the same samples.
      mcse.NAME: >-
        The Monte Carlo error that a measure is to reach. Each cell stops there, or at reps.
      level: "For those measures: that of the intervals. Default: 0.95."
      unconverged: "For those measures: keep, drop or common, as in pmt report."
      extra.NAME: "For those measures: a further summary, as in pmt report."
      measures: >-
        Further measures of each fit: prediction_error, or the dotted path of your own function.
      coefficients: all stores every estimate, not only those of the intercept and the non-zero slopes.
      timeout: Seconds after which a fit of an estimator that is not pmt's is stored as a failure.
      retry: true computes the stored failures again.
      reps: "Replications of each cell, or a range of them such as 500-999. Default: 1000."
      seed: "With the cell and the replication, it decides each sample. Default: 231204661."
      n_jobs: "Worker processes. Default: all, which is never more than a scheduler allots."
      shard: >-
        i/K computes share i of K, with i from 0, and none the whole study. Default: the share of a
        Slurm array's task, or else the whole. auto also knows Grid Engine's arrays.
      backend: loky (the default) or dask.
      dask.address: A running Dask scheduler, such as tcp://HOST:8786.
      out: "The folder that receives results/ and figures/. Default: the current one."
      setting.NAME.KEY: >-
        Changes one argument of a setting. A mapping such as slopes is merged with the file's, unless
        you add setting.NAME._replace_=slopes.
      estimator.NAME.KEY: Changes one argument of an estimator.
      --config-dir DIR: A folder with your own setting/ and estimator/ files, and their modules.
      --config-name NAME: Another study, such as theory.
      --multirun: Runs a study for each of the comma-separated values.
    examples:
      - pmt run setting=AMR p=1600 reps=20 out=trial
      - pmt run setting=AVY 'n=[100,400]' 'estimators=[mt_lasso,ml_lasso]' reps=20 out=trial
      - pmt run setting=AMR p=100 estimator.mt_lasso.c=3 reps=20 out=trial
      - pmt run setting=AMR p=100 n=50 estimator=mt_lasso 'tuning.mt_lasso.c=[2,3]' mcse.mse=0.1 out=trial
  status:
    module: status
    config: config
    purpose: Show what is done, missing and failed. With no study named, it describes the latest run.
    usage: "[key=value ...]"
    keys: *study
    examples:
      - pmt status out=trial
      - pmt status setting=AMR reps=1000 out=trial
  report:
    module: report
    config: report
    purpose: Summarise the stored results, and draw the figures, the tables and report.html.
    usage: "[key=value ...]"
    keys:
      out: "The folder that holds results/ and figures/. Default: the current one."
      overwrite: >-
        true replaces results that this store cannot rebuild. By default they are kept, and the
        report goes to unpublished/ beside them.
      summarise: false leaves the store alone, and draws from the summaries in results/.
      parts: Summarise only these parts of the store, such as [study,far] or [beyond,theory,families].
      seed: "The seed to report. Default: that of the latest run."
      reps: Use only the first so many replications.
      n_jobs: "Processes that draw. Default: all."
      level: "That of the intervals; tests are at one minus this. Default: 0.95."
      unconverged: >-
        keep (the default) or drop the fits that did not converge. common uses only the samples on
        which every estimator converged.
      extra.NAME: >-
        A further summary: the dotted path of a function from the rows of a cell and estimator to a
        number. It gets a bootstrap error.
      paired: Measures that get paired differences, beside the MSE.
      anova: Measures that get an analysis of variance of the cells.
      files: "true writes each figure and table as files too. Default: only for the paper's report."
      <<: &frame
        frame.path: A CSV or Parquet file of results from elsewhere, in place of a store.
        frame.by: Its columns of factors.
        frame.estimator: Its column that names the method.
        frame.truth: The true value, or its column.
        frame.null_value: "The value under the null hypothesis, or its column. Default: 0."
        frame.columns.NAME: Its column for estimate, std_error, df, lower, upper, p_value, rep, term or converged.
        frame.outputs: Its further columns to average or count.
      published: >-
        Whether to show the published estimators beside your own, in the cells that both have. It may
        also name a checkout of pmt, which holds them. Default: true.
      reference: "The estimator from which differences and relative precision are taken. Default: mt_lasso, or else the first."
      paper: The paper's estimators, in the groups that share a figure.
      relaxed: The estimators in relaxed MT's figures.
      robust_count: The estimators in the figures of the first one.
      headline: The cells of the headline figures.
      relaxed_ratios: The cells of relaxed MT's table of ratios.
      without_selection_tables: Settings that get no table of selected variables.
    examples:
      - pmt report out=trial
      - pmt report out=trial reps=10
  figure:
    module: figure
    config: figure
    purpose: Draw one measure of a study, for a screen or for print.
    usage: "[key=value ...]"
    keys:
      <<: &shown
        measure: "A column of summary.csv or estimates.csv. Default: mse."
        settings: "The settings to show; setting= means the same. Default: those of the study."
        estimators: The estimators to show, in their order.
        where.NAME: The level of a factor to show, or several in their order.
        "n": Short for where.n.
        p: Short for where.p.
        epsilon: Short for where.epsilon.
        y0: Short for where.y0.
        labels.NAME: >-
          Another name for a factor, a level, an estimator or a measure, with mathematics between
          dollar signs. For a level that is a number, write labels.n.20=small.
        out: "The folder that holds results/. Default: the current one."
        summarise: false leaves the store alone, and uses the summaries in results/.
        seed: "Default: that of the latest run."
        level: "That of the intervals. Default: 0.95."
        unconverged: keep, drop or common, as in pmt report.
        extra.NAME: A further summary, as in pmt report.
        reference: "The estimator behind relative_precision. Default: the first."
        <<: *frame
      file: "Ends in .pdf, .png, .svg or .eps. Default: MEASURE.pdf."
      plot: curves (the default), lollipop, nested_loop or zip.
      x: "The factor on the axis. Default: that with most levels."
      panels: Factors with a panel for each level. The last goes across.
      style: screen, or print for grey lines at a journal's width.
      width: In inches.
      log: "Whether the measure has a log scale. Default: if its values differ widely."
    examples:
      - pmt figure measure=rmse setting=AMR y0=10 x=n 'panels=[p,epsilon]' style=print file=rmse.pdf
  table:
    module: table
    config: table
    purpose: Tabulate one measure of a study, with the estimators as columns.
    usage: "[key=value ...]"
    keys:
      <<: *shown
      file: Ends in .tex, .md or .csv. The table is also printed.
      rows: Factors. Any others that vary are added.
      columns: "Default: estimator."
      bold: best (the default), lowest, highest or null. Ties within Monte Carlo error are bold too.
    examples:
      - pmt table measure=mse setting=AMR y0=10 epsilon=0.1 'rows=[n,p]' file=mse.tex
  solve:
    module: solve
    config: solve
    purpose: Find the sample size, or another factor's level, at which a measure reaches a target.
    usage: "[key=value ...]"
    keys:
      factor: "The factor to solve for. Default: n."
      measure: "Default: rejection, which is the power."
      target: "Default: 0.8."
      between: The lowest and the highest level to try.
      step: "Between the levels that are tried. Default: 1 for whole numbers, and else a fine one."
      <<: *study
    examples:
      - pmt solve --config-dir examples setting=welch grid.effect=1 'between=[3,200]' out=trial
  archive:
    module: archive
    config: archive
    purpose: Put a study's code, configs, results and versions in one zip file, for pmt verify.
    usage: "[key=value ...]"
    keys:
      out: "The folder that holds results/. Default: the current one."
      file: "Default: study.zip."
      files: Data files that your functions open.
      seed: "Default: that of the latest run."
    examples:
      - pmt archive out=trial file=trial.zip
  merge:
    module: merge
    config: merge
    purpose: Add the results of other runs to one store, such as those of other machines.
    usage: "FOLDER [FOLDER ...] [key=value ...]"
    keys:
      stores: The folders that the other runs had as out, if they are not given as FOLDER.
      out: "The folder whose store receives them. Default: the current one."
    examples:
      - pmt merge first second out=both
  verify:
    module: verify
    config: verify
    purpose: Compute a sample of the results, or of an archive's, again, and compare the two.
    usage: "[FILE.zip] [key=value ...]"
    keys:
      archive: An archive to check, if it is not given as FILE.zip. That runs the code in it.
      <<: *study
      rhc: The RHC file. Without it, the file is downloaded.
    examples:
      - pmt verify setting=AMR p=100 out=trial
      - pmt verify study.zip
  readings:
    module: readings
    config: readings
    purpose: Judge the paper's claims under other readings of what it leaves open.
    usage: "[key=value ...]"
    keys:
      out: The folder that receives results/readings.
      reps: Replications of each cell (100).
      seed: The seed of all samples.
      n_jobs: Workers; all, or a number.
      rhc: The RHC file. Without it the file is downloaded, or else its claims are left out.
      estimators: The estimators that the claims are about.
      grids: The cells, as a list of changes to the study's config.
      readings: The readings, as in conf/readings.yaml.
      overwrite: true replaces readings that have more replications.
    examples:
      - pmt readings reps=2 out=trial
  replay:
    module: replay
    config: replay
    purpose: Give back the sample, the truth and the fitted model of one stored replication.
    usage: "[key=value ...]"
    keys:
      rep: "The replication, from 0. Default: 0."
      settings: >-
        The setting; setting= means the same. Like the keys below, it is needed only if the store
        holds several.
      estimators: The estimator; estimator= means the same.
      "n": The number of rows.
      p: The number of covariates.
      epsilon: The share of outliers.
      y0: Their size.
      grid.NAME: The level of a further factor.
      seed: "Default: that of the latest run."
      out: "The folder that holds results/. Default: the current one."
    examples:
      - pmt replay setting=AMR p=1600 n=50 epsilon=0.1 y0=10 estimator=mt_lasso rep=3 out=trial
  analyse:
    module: case_study
    config: case_study
    purpose: Say what explains the counts in a table of your own, or in the paper's hospital stays.
    usage: "FILE --response COLUMN [--OPTION VALUE ...] [key=value ...]"
    keys:
      --OPTION VALUE: Any key below, without "data.", as in --exposure years or --drop id,date.
      data: csv for your own table (FILE implies it), or rhc for the paper's.
      data.path: The file.
      data.response: The column of counts.
      data.exposure: A positive column, such as time at risk. Its log becomes the offset.
      data.groups: "The column whose rows depend on each other, such as a clinic; or none. Default: assumed, and stated."
      data.time: "The column of dates or times; or none. Default: assumed, and stated."
      data.weights: Sampling weights, which are one over each row's probability of being sampled.
      data.frequency: "How many cases each row stands for; or none. Default: assumed, and stated."
      data.formula: "The model, as in 'arm * sex + bs(age, df=4) + C(year)'. Default: every column, and what is clearly needed."
      data.drop: Columns to leave out.
      data.categorical: Columns to treat as categories, whatever they hold.
      data.numeric: Columns to keep as quantities although they look like identifiers or dates.
      data.na: Further spellings of a missing value.
      data.not_na: Spellings such as NA that are levels of a text column, and not missing.
      data.case: "keep or merge the levels that differ only in case or form. Default: decided, and stated."
      data.ragged: true accepts lines that lack their last cells.
      data.encoding: "Such as cp1250. Default: Unicode, or else cp1252."
      data.delimiter: "comma, semicolon, tab, bar, space, or a character. Default: detected."
      data.decimal: "point or comma. Default: detected."
      data.sheet: "The sheet of a workbook, or the file in a zip archive. Default: the one that has the response."
      data.calibrate: false leaves MT's criterion as the paper prints it.
      data.standardize: robust or classical, for MT.
      data.url: "rhc: where the file is downloaded from."
      data.timeout: "rhc: seconds for the download."
      data.optional: "rhc: true succeeds even if the download fails."
      data.paper: "rhc: the paper's numbers, to be shown beside ours."
      compare: false gives only the answer, without the slow comparison of estimators.
      overwrite: true replaces the paper's example, if out holds it. By default that is kept.
      splits: "Random splits on which the estimators are compared. Default: 10."
      test_share: "The share of rows held out in each. Default: 0.25."
      bootstrap: "Draws behind the paper's outlier bounds. Default: 100000."
      bootstrap_seeds: "Times that those bounds are drawn; their median is used. Default: 20."
      estimators: The estimators that are compared, as in conf/case_study.yaml.
      seed: Of the splits and the bootstrap.
      n_jobs: "Worker processes. Default: all."
      out: "The folder that receives results/ and figures/. Default: the current one."
    examples:
      - pmt analyse visits.csv --response visits --out mine
      - pmt analyse claims.xlsx --response claims --exposure years --drop id,date --out mine
      - pmt analyse visits.csv --response visits --groups clinic --formula 'arm * sex + bs(age, df=4)'
      - pmt analyse data=rhc
  calibrate:
    module: calibration
    config: calibration
    purpose: Measure how often pmt analyse makes a false claim, on simulated tables. It can be resumed.
    usage: "[key=value ...]"
    keys:
      kinds: "Kinds of table, as named in results/calibration/summary.csv. Default: all."
      reps: "Tables of each kind, with outliers and again without. Default: 500."
      seed: Another seed gives other tables.
      n_jobs: "Worker processes. Default: all."
      out: "The folder that receives results/. Default: the current one."
    examples:
      - pmt calibrate kinds=series reps=100 out=trial
  lottery:
    module: lottery
    config: lottery
    purpose: Compare RobustRegressor with its rivals, on designs drawn by lot. It can be resumed.
    usage: "[key=value ...]"
    keys:
      families: "Any of counts, gaussian, binomial and gamma. Default: all."
      rivals: "Any of mt, lasso, abess, susie and sparse_lts. Default: all that are installed."
      reps: "Designs of each family; counts get three times as many. Default: 200."
      seed: Another seed gives other designs.
      n_jobs: "Worker processes. Default: all."
      out: "The folder that receives results/. Default: the current one."
    examples:
      - pmt lottery families=gamma reps=50 out=trial
  compile:
    module: compile
    purpose: Compile the solver now, on every core, so that no fit has to wait for that.
    examples:
      - pmt compile
