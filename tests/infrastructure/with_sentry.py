"""A project that sets Sentry up as the manual says."""

import logging
import os

import sentry_sdk
from sentry_sdk.integrations.logging import LoggingIntegration

sentry_sdk.init(
    dsn=os.environ["LAB_SENTRY"],
    integrations=[LoggingIntegration(event_level=logging.ERROR, level=None)],
    data_collection={"database_query_data": False},  # A query's values hold the context.
)
