// An OAuth server with one client, which gets JWTs by client credentials. The argument is its port.

import Provider from "oidc-provider";

const port = Number(process.argv[2]);
const client = { client_id: "gateway", client_secret: "a s3cret+&:%", grant_types: ["client_credentials"], redirect_uris: [], response_types: [] };
const resourceIndicators = {
  enabled: true,
  defaultResource: () => "urn:shop",
  getResourceServerInfo: () => ({ audience: "shop", scope: "read", accessTokenFormat: "jwt" }),
};
const features = { clientCredentials: { enabled: true }, resourceIndicators };

new Provider(`http://127.0.0.1:${port}`, { clients: [client], features }).listen(port, "127.0.0.1");
