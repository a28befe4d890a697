"""Usage: proof.py ISSUER. Prints three proofs signed by boto3, and sends nothing.

They are a presigned GET, a signed POST, and a URL presigned for POST by mistake.
"""

import json
import sys
from typing import Any

import boto3
from botocore.awsrequest import AWSPreparedRequest, AWSRequest


class Captured(Exception):
    """Stops a signed request from being sent."""


def bind(request: AWSRequest, **_: Any) -> None:
    request.headers["x-avow-issuer"] = sys.argv[1]


def capture(request: AWSPreparedRequest, **_: Any) -> None:
    headers = {k: v.decode() if isinstance(v, bytes) else v for k, v in request.headers.items()}
    print(json.dumps({"url": request.url, "headers": headers, "body": request.body}))
    raise Captured


sts = boto3.client("sts")
sts.meta.events.register("before-sign.sts.GetCallerIdentity", bind)
sts.meta.events.register("before-send.sts.GetCallerIdentity", capture)
print(sts.generate_presigned_url("get_caller_identity", HttpMethod="GET"))
try:
    sts.get_caller_identity()
except Captured:
    pass
print(sts.generate_presigned_url("get_caller_identity"))
