"""Which messages each kind of connection carries."""

from pfsfuse.protocol import (
    admin_messages,
    data_messages,
    metadata_messages,
    replication_messages,
    upkeep_messages,
)
from pfsfuse.protocol.frames import Vocabulary
from pfsfuse.protocol.message import messages_in

DATA = Vocabulary(data_messages.DATA_MESSAGES)
_METADATA_MODULES = admin_messages, metadata_messages, replication_messages, upkeep_messages
METADATA = Vocabulary(list({kind for module in _METADATA_MODULES for kind in messages_in(vars(module))}))
