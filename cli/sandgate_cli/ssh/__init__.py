"""An SSH server on this machine, which ssh runs as its ProxyCommand. It turns channels into commands."""
