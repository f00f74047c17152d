"""Which messages each kind of connection carries."""

import importlib
import pkgutil

from pfsfuse.protocol import messages
from pfsfuse.protocol.messages import data
from pfsfuse.protocol.messages.base import messages_in
from pfsfuse.rpc.frames import MessageSet

DATA = MessageSet(data.DATA_MESSAGES)
# Every other module of messages is the metadata server's.
_METADATA_MODULES = [
    importlib.import_module(f"{messages.__name__}.{module.name}")
    for module in pkgutil.iter_modules(messages.__path__)
    if module.name not in ("data", "stores")
]
METADATA = MessageSet(list({kind for module in _METADATA_MODULES for kind in messages_in(vars(module))}))
