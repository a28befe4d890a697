// Usage: proof.mjs get|post|unbound ISSUER. Prints a proof signed by aws4, and sends nothing.
import aws4 from 'aws4';

/** @type {string[]} */
const [form, issuer] = process.argv.slice(2);
const call = 'Action=GetCallerIdentity&Version=2011-06-15';
/** @type {Record<string, string>} */
const headers = form === 'unbound' ? {} : { 'x-avow-issuer': issuer };
const request = { service: 'sts', region: 'us-east-1', headers };

if (form === 'get') {
  const signed = aws4.sign({ ...request, path: `/?${call}`, signQuery: true });
  console.log(`https://${signed.hostname}${signed.path}`);
} else {
  const signed = aws4.sign({ ...request, method: 'POST', body: call });
  console.log(JSON.stringify({ url: `https://${signed.hostname}${signed.path}`, headers: signed.headers, body: signed.body }));
}
