"""Open-to-close consistency: whole files in a disk cache, checked at open and published at close.

    async with open_files(core) as files:      # when core.config.consistency == "open-close"
        file = await files.open(inode, truncate=False)  # retains the inode; checks no permission
        file = files.open_created(inode)       # the same for a file that was made just now
        file.cache_hit                         # whether the open went without the file servers
        file.attributes()                      # with the size and time of what this file sees
        await file.read(offset, length)
        await file.write(offset, data)         # None appends; returns the offset
        await file.truncate(size)              # also: extend, punch, seek
        await file.publish(durable=False)      # for close; durable=True for fsync
        file.close()                           # publishes nothing; call it even if `publish` failed
        await files.set_attributes(inode, request)  # in place of Core.set_attributes

Names, locks and truncation by path go through the core as in the strict mode. `open_files` raises
UserError for a cache directory that cannot be used; everything else raises OSError.
"""

from pfsfuse.client.open_close.copy import Version
from pfsfuse.client.open_close.files import Files, open_files
from pfsfuse.client.open_close.open_file import OpenFile

__all__ = ["Files", "OpenFile", "Version", "open_files"]
