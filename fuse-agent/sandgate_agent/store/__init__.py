"""Object stores, and the small objects that are kept in them. Nothing here knows what a Drive is.

stores           the `Store` interface, and a deadline on every call
backends         `open_store`, which picks one of the next two by the URL
file_store       a directory
bucket_store     S3, Google and Azure
bucket_clients   their settings
bucket_errors    what their errors mean
probe            the start-up check of conditional writes
envelope         the magic word, version and checksum around a stored object
cas_object       an object that changes only by compare-and-swap
errors           how all of these fail
"""
