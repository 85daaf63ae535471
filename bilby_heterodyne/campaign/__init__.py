"""`bilby_heterodyne run`: all the events of some bilby_pipe inis, in processes or on Dask."""
