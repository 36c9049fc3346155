"""The job that turns a collection's files into silent runs, excerpts and pseudo-stems.

`job.run_job` takes three steps: `due` lists what is due, `track` processes one track in a worker
and stores the results, and `tables` builds the catalog from what is stored.
"""
