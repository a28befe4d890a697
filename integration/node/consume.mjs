// Usage: consume.mjs ISSUER AUDIENCE, with a proof and then tokens on stdin, one on each line.
// Exchanges the proof with openid-client, and prints each token's sub as two libraries verify it.
import { text } from 'node:stream/consumers';
import { JwtVerifier } from 'aws-jwt-verify';
import { createRemoteJWKSet, jwtVerify } from 'jose';
import * as client from 'openid-client';

/** @type {string[]} */
const [issuer, audience] = process.argv.slice(2);
const [proof, ...tokens] = (await text(process.stdin)).trim().split('\n');

const config = await client.discovery(new URL(issuer), 'any', undefined, client.None(), { execute: [client.allowInsecureRequests] });
const reply = await client.genericGrantRequest(config, 'urn:ietf:params:oauth:grant-type:token-exchange', {
  subject_token: proof,
  subject_token_type: 'urn:ietf:params:oauth:token-type:jwt',
  audience,
});

const jwksUri = config.serverMetadata().jwks_uri;
const keys = createRemoteJWKSet(new URL(jwksUri));
const aws = JwtVerifier.create({ issuer, audience, jwksUri });
aws.cacheJwks(await (await fetch(jwksUri)).json()); // it fetches over https only

for (const token of [...tokens, reply.access_token]) {
  const { payload } = await jwtVerify(token, keys, { issuer, audience, typ: 'JWT' });
  console.log(payload.sub, aws.verifySync(token).sub);
}
