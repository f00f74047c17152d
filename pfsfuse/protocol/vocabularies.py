"""Which messages each kind of connection carries."""

from pfsfuse.protocol import admin_messages, data_messages, metadata_messages
from pfsfuse.protocol.frames import Vocabulary
from pfsfuse.protocol.message import messages_in

DATA = Vocabulary(data_messages.DATA_MESSAGES)
METADATA = Vocabulary(messages_in(vars(admin_messages) | vars(metadata_messages)))
