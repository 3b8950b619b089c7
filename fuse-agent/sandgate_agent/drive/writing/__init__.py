"""A Drive that is open for writing.

attaching      becoming the writer, or resuming as it
rescue         saving a fenced writer's unpublished changes as a snapshot
writer         `Writer`, which puts the parts below together and runs their thread
replacement    taking a commit that was built beside the journal, as an undo or a merge does
orphans        deleting unlinked files once nothing has them open
appender       adding one change to the journal and the memtable
backpressure   making changes wait while the journal or the disk is full
disk_budget    how much of the node's disk this writer may use
publisher      when to publish, and waiting for it
publication    one attempt to upload a memtable and move `head`
health         what stops the writer from changing or publishing
"""
