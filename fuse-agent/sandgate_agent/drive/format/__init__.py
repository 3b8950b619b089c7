"""What a Drive looks like in the store. docs/internals/storage-format.md gives the bytes.

rows         inodes, directory entries and chunks, as one sorted map
pages        one page of the B+ tree that holds that map
btree        reading and comparing such trees
btree_edit   making a new tree from an old one, by copy-on-write
packs        the immutable objects that hold pages and chunks
head         the one object that changes, and where a Drive's objects are
ownership    who may change `head`
"""
