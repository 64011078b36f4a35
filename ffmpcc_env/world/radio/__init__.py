"""The radio: `messages` writes and reads one message, and `channel` carries messages with delay and loss."""
