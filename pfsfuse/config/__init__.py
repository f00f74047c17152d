"""The one TOML file that serves every node."""

from pfsfuse.config.keys import CLIENT_KEYS
from pfsfuse.config.model import Address, Config, ServerConfig, TlsConfig
from pfsfuse.config.reader import load_config

__all__ = ["CLIENT_KEYS", "Address", "Config", "ServerConfig", "TlsConfig", "load_config"]
