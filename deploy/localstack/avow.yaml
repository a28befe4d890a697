issuer: http://127.0.0.1:8080
keys: {kms: alias/avow}
replay: {dynamodb: avow-replay}
providers:
  aws: {type: aws, accounts: ["000000000000"], sts_endpoint: "http://127.0.0.1:4566", single_use: true}
rules:
  - name: billing
    provider: aws
    match: {sub: "arn:aws:iam::000000000000:role/billing"}
    token: {audiences: [ledger], scopes: [read]}
    role: {arns: ["arn:aws:iam::000000000000:role/deploy"]}
