#!/usr/bin/env bash
# Makes the replay table and two roles in an emulator.
set -euo pipefail
export AWS_ACCESS_KEY_ID=test AWS_SECRET_ACCESS_KEY=test AWS_DEFAULT_REGION=us-east-1 AWS_EC2_METADATA_DISABLED=true
endpoint="${AWS_ENDPOINT_URL:-http://127.0.0.1:4566}"

aws --endpoint-url "$endpoint" dynamodb create-table --table-name avow-replay --billing-mode PAY_PER_REQUEST \
  --attribute-definitions AttributeName=id,AttributeType=S --key-schema AttributeName=id,KeyType=HASH >/dev/null

trust='{"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "sts:AssumeRole", "Principal": {"AWS": "000000000000"}}]}'
for role in billing deploy; do
  aws --endpoint-url "$endpoint" iam create-role --role-name "$role" --assume-role-policy-document "$trust" >/dev/null
done
