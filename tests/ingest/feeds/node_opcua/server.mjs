// Serves history.json on loopback, signed and encrypted only. Arguments: the port, and the folder of keys.
import { readFileSync } from "node:fs";
import { DataType, MessageSecurityMode, OPCUACertificateManager, OPCUAServer, SecurityPolicy, StatusCodes } from "node-opcua";

const [port, keys] = process.argv.slice(2);
const server = new OPCUAServer({
  host: "127.0.0.1",
  hostname: "127.0.0.1",
  port: Number(port),
  securityModes: [MessageSecurityMode.SignAndEncrypt],
  securityPolicies: [SecurityPolicy.Basic256Sha256],
  serverInfo: { applicationUri: "urn:server" },
  certificateFile: `${keys}/server.pem`,
  privateKeyFile: `${keys}/server.key`,
  serverCertificateManager: new OPCUACertificateManager({ rootFolder: "pki", automaticallyAcceptUnknownCertificate: true }),
  userCertificateManager: new OPCUACertificateManager({ rootFolder: "user-pki" }),
});
await server.initialize();
const space = server.engine.addressSpace;
const depot = space.registerNamespace("urn:depot");
for (const [name, samples] of Object.entries(JSON.parse(readFileSync("history.json")))) {
  const node = depot.addVariable({ organizedBy: space.rootFolder.objects, nodeId: `s=${name}`, browseName: name, dataType: "Double" });
  space.installHistoricalDataNode(node, { maxOnlineValues: 10000 });
  for (const [hour, value] of samples) {
    const time = new Date(Date.UTC(2026, 2, 1) + Math.round(hour * 3600000));
    node.setValueFromSource({ dataType: DataType.Double, value }, StatusCodes.Good, time);
  }
}
await server.start();
console.log("ready");
