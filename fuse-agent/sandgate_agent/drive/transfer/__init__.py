"""Moving blobs, which are pages and chunks, between the store and the node.

blobs       an open Drive's source of blobs: memory, then the node's cache, then the store
cache       those two caches
pack_reader a range of a pack, whether or not it has been repacked
readahead   fetching the rest of a file that is being read in order
uploads     sending several packs at once
uncached    reading straight from the store, for verifying and collecting
"""
