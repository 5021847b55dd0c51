"""Runs the revisions on the connection that `database.py` hands to Alembic."""

from alembic import context

context.configure(connection=context.config.attributes["connection"], render_as_batch=True)
with context.begin_transaction():
    context.run_migrations()
