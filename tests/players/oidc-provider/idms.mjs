// oidc-provider as the home IdMS, with its own login and consent pages.
// Usage: node idms.mjs ISSUER, in a lab's directory. It prints a line for each thing that happens.
// Commands on standard input: `revoke` forgets every grant; `rotate` replaces the key of the ID tokens.

import { createPrivateKey, generateKeyPairSync } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import { createInterface } from "node:readline";
import Provider from "oidc-provider";

const issuer = process.argv[2];
const SCOPE = "openid 3gpp:mc:data_service";
const HOUR = 3600;
const home = JSON.parse(readFileSync("run/home.json"));
const grants = new Set();

// The lab's MCData server knows one key, so the access tokens are signed with that one throughout.
const accessKey = jwk(
  createPrivateKey({ key: Buffer.from(home.signing_key.pkcs8, "base64url"), format: "der", type: "pkcs8" }),
  "access",
);

function jwk(key, kid) {
  return { ...key.export({ format: "jwk" }), kid, use: "sig" };
}

function configure(kid, tokenSeconds) {
  const idKey = jwk(generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey, kid);
  const provider = new Provider(issuer, {
    clients: [
      {
        client_id: "frmcs-gateway",
        token_endpoint_auth_method: "none",
        grant_types: ["authorization_code", "refresh_token"],
        redirect_uris: ["https://frmcs-gateway.invalid/callback"],
      },
    ],
    jwks: { keys: [idKey, accessKey] },
    cookies: { keys: [home.signing_key.public] },
    pkce: { required: () => true },
    acrValues: ["3gpp:acr:password"],
    claims: { openid: ["sub", "mcdata_id"] },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, mcdata_id: `sip:${sub}` }) }),
    extraTokenClaims: (_, token) => ({ mcdata_id: `sip:${token.accountId}`, token_use: "access" }),
    // Each is good for one use, and a second use revokes the grant.
    issueRefreshToken: () => true,
    rotateRefreshToken: true,
    ttl: { AccessToken: tokenSeconds, IdToken: HOUR, RefreshToken: HOUR, Grant: HOUR, Session: HOUR, Interaction: HOUR },
    features: {
      resourceIndicators: {
        defaultResource: () => "urn:example:mcdata",
        useGrantedResource: () => true,
        getResourceServerInfo: () => ({ scope: SCOPE, accessTokenFormat: "jwt", jwt: { sign: { alg: "ES256" } } }),
      },
    },
  });

  // Its login page takes any password, so the check is added here.
  provider.use(async (context, next) => {
    await next();
    const { route, body } = context.oidc ?? {};
    if (route === "jwks") console.log(`idms: published ${kid}`);
    if (route !== "submit" || body.prompt !== "login") return;
    const user = home.users.find(({ name }) => `${name}@${home.sip_domain}` === body.login);
    const isRight = user !== undefined && user.password === body.password;
    console.log(`idms: ${isRight ? "right" : "wrong"} password from ${body.login}`);
    if (!isRight) context.status = 401;
  });
  provider.on("grant.saved", (grant) => grants.add(grant));
  provider.on("grant.success", ({ oidc, body }) => {
    const signer = JSON.parse(Buffer.from(body.id_token.split(".")[0], "base64url")).kid;
    console.log(`idms: granted ${oidc.params.grant_type} to ${oidc.account.accountId} under ${signer}`);
  });
  for (const event of ["authorization.error", "grant.error", "server_error"]) {
    provider.on(event, (_, error) => console.log(`idms: refused: ${error.error_detail ?? error.error_description ?? error}`));
  }
  return provider.callback();
}

// The grants outlive a provider: its store is the module's.
let serve = configure("first-key", 5);
const commands = {
  revoke: () => grants.forEach((grant) => grant.destroy()),
  rotate: () => (serve = configure("second-key", HOUR)),
};
createInterface({ input: process.stdin }).on("line", (line) => commands[line]());

const tls = { cert: readFileSync(home.certificate), key: readFileSync(home.key) };
createServer(tls, (request, response) => serve(request, response)).listen(new URL(issuer).port, () =>
  console.log("idms: listening"),
);
