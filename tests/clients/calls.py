"""One charge through each client, written as its users write it, with the client's own retries off."""

import json
import ssl
from contextlib import closing
from functools import cache
from urllib.request import Request, urlopen

import aiohttp
import botocore.session
import httpx
import requests
import stripe
import urllib3
from botocore.config import Config

#: httpx would otherwise load every certificate for each client.
TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def with_requests(url, key, patience):
    response = requests.post(url, json={"key": key}, timeout=(30, patience))
    response.raise_for_status()
    return response.json()["id"]


def with_httpx(url, key, patience):
    response = httpx.post(url, json={"key": key}, timeout=httpx.Timeout(30, read=patience), verify=TLS)
    return response.raise_for_status().json()["id"]


async def with_async_httpx(url, key, patience):
    async with httpx.AsyncClient(timeout=httpx.Timeout(30, read=patience), verify=TLS) as client:
        response = await client.post(url, json={"key": key})
    return response.raise_for_status().json()["id"]


async def with_aiohttp(url, key, patience):
    timeout = aiohttp.ClientTimeout(sock_read=patience)
    async with aiohttp.ClientSession(timeout=timeout) as session, session.post(url, json={"key": key}) as response:
        response.raise_for_status()
        return (await response.json())["id"]


def with_urllib(url, key, patience):
    with urlopen(Request(url, data=key.encode()), timeout=patience) as response:
        return json.load(response)["id"]


def with_urllib3(url, key, patience):
    with urllib3.PoolManager() as pool:
        response = pool.request("POST", url, json={"key": key}, timeout=urllib3.Timeout(connect=30, read=patience))
    if response.status != 200:
        raise RuntimeError("The charge did not go through")
    return response.json()["id"]


@cache
def _aws_session():
    return botocore.session.Session()


def _aws(service, url, patience):
    config = Config(read_timeout=patience, retries={"total_max_attempts": 1}, proxies={}, defaults_mode="legacy")
    credentials = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy"}
    return closing(_aws_session().create_client(service, "us-east-1", endpoint_url=url, config=config, **credentials))


def with_botocore_json(url, key, patience):
    with _aws("sqs", url, patience) as sqs:
        return sqs.send_message(QueueUrl=url, MessageBody=key)["MessageId"]


def with_botocore_xml(url, key, patience):
    with _aws("sns", url, patience) as sns:
        return sns.publish(TopicArn="charges", Message=key)["MessageId"]


def with_stripe(url, key, patience):
    with requests.Session() as session:
        http = stripe.RequestsClient(timeout=(30, patience), session=session)
        client = stripe.StripeClient("dummy", base_addresses={"api": url}, max_network_retries=0, http_client=http)
        return client.v1.charges.create({"amount": 100, "currency": "eur", "description": key}).id


CALLS = {name.removeprefix("with_"): call for name, call in list(globals().items()) if name.startswith("with_")}
