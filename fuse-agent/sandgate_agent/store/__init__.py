"""The object store.

store                         what the engine asks of one, and opening one by its URL
filestore                     a directory
bucketstore                   S3, Google and Azure
bucketclients, bucketfaults   their settings, and what their errors mean
probe                         the start-up check of conditional writes
"""
