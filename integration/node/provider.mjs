// Usage: provider.mjs PORT. Runs oidc-provider on loopback, with one client that may get JWTs.
import { exportJWK, generateKeyPair } from 'jose';
import Provider from 'oidc-provider';

const port = Number(process.argv[2]);
const { privateKey } = await generateKeyPair('PS256', { extractable: true });

new Provider(`http://127.0.0.1:${port}`, {
  jwks: { keys: [await exportJWK(privateKey)] },
  clients: [{ client_id: 'builder', client_secret: 'test', grant_types: ['client_credentials'], redirect_uris: [], response_types: [] }],
  features: {
    clientCredentials: { enabled: true },
    devInteractions: { enabled: false },
    resourceIndicators: {
      enabled: true,
      getResourceServerInfo: (_, audience) => ({ scope: '', audience, accessTokenFormat: 'jwt', jwt: { sign: { alg: 'PS256' } } }),
    },
  },
}).listen(port, '127.0.0.1');
