# Copy to .github/workflows/, and change `uses` to your copy of Avow, at a commit.
name: deploy
on:
  push:
    branches: [main]
permissions:
  id-token: write
  contents: read
jobs:
  deploy:
    runs-on: ubuntu-latest
    steps:
      - id: avow
        uses: ./deploy/github-action
        with:
          issuer: https://auth.example.com
          role: arn:aws:iam::444455556666:role/deploy
          region: eu-west-1
          audience: ledger
      - run: aws sts get-caller-identity
      - run: curl --fail -H "Authorization:Bearer $TOKEN" https://ledger.example.com/
        env:
          TOKEN: ${{ steps.avow.outputs.token }}
