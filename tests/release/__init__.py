"""What release b07f5db promised. Only to raise the revision do these tests use a private name.

A later release may add names, arguments, flags and keys. It may take none away.
"""
