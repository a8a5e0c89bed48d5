// Sends a recording to hemoserve, in one request or as a live bed, and prints each window as JSON.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { parseArgs, promisify } from "node:util";

import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const USAGE = "usage: node client.js HOST:PORT REQUEST.json [--live] [--ca FILE]";
const TIMEOUT_MS = 120_000;

function connect(address, caFile) {
  const definition = loadSync("hemo/v1/hemodynamics.proto", {
    includeDirs: [fileURLToPath(new URL("../../protos", import.meta.url))],
    keepCase: true,
    enums: String,
    defaults: true,
  });
  const { HemodynamicsService } = grpc.loadPackageDefinition(definition).hemo.v1;
  const credentials = caFile
    ? grpc.credentials.createSsl(readFileSync(caFile))
    : grpc.credentials.createInsecure();
  return new HemodynamicsService(address, credentials, { "grpc.max_receive_message_length": -1 });
}

function metadataWith(token, isEncrypted) {
  const metadata = new grpc.Metadata();
  if (token && !isEncrypted) throw new Error("HEMO_TOKEN is sent only under TLS. Give --ca.");
  if (token) metadata.set("authorization", `Bearer ${token}`);
  return metadata;
}

// Cuts a request into the messages that a monitor would send, one for each second.
function* seconds({ waveforms = [], readings = [], ...opening }) {
  const length = Math.max(0, ...waveforms.map((wave) => wave.samples.length / wave.rate_hz));
  if (!Number.isFinite(length)) throw new Error("Each waveform needs a rate_hz above 0.");
  yield { ...opening, readings };
  for (let second = 0; second < length; second++) {
    yield {
      waveforms: waveforms.map(({ samples, start_s = 0, ...wave }) => {
        const [first, stop] = [second, second + 1].map((at) => Math.ceil(at * wave.rate_hz));
        const piece = samples.slice(first, stop);
        return { ...wave, start_s: start_s + first / wave.rate_hz, samples: piece };
      }),
    };
  }
}

// Withheld time has no window, so its span is printed to say why.
function print({ model, spans, windows }) {
  for (const span of spans) console.log(JSON.stringify(span));
  for (const { site, at_s, systolic, diastolic, mean } of windows) {
    at_s.forEach((at, row) => {
      const pressures = { systolic: systolic[row], diastolic: diastolic[row], mean: mean[row] };
      const name = `${model.name}:${model.version}`;
      console.log(JSON.stringify({ model: name, site, at_s: at, ...pressures }));
    });
  }
}

async function main() {
  const options = { live: { type: "boolean" }, ca: { type: "string" } };
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  if (positionals.length !== 2) throw new Error(USAGE);
  const [address, file] = positionals;
  // JSON has no NaN, so a gap is written as null. Left as it is, it would be sent as 0.
  const request = JSON.parse(readFileSync(file, "utf8").replace(/^\uFEFF/, ""), (key, value) =>
    key === "samples" ? value.map((sample) => sample ?? NaN) : value,
  );
  const metadata = metadataWith(process.env.HEMO_TOKEN, values.ca);
  const client = connect(address, values.ca);
  try {
    if (values.live) {
      const messages = [...seconds(request)];
      const stream = client.Monitor(metadata).on("data", print);
      for (const message of messages) stream.write(message);
      stream.end();
      await once(stream, "end");
    } else {
      const estimate = promisify(client.Estimate).bind(client);
      print(await estimate(request, metadata, { deadline: Date.now() + TIMEOUT_MS }));
    }
  } finally {
    client.close();
  }
}

main().catch((error) => {
  console.error(error.message);
  process.exitCode = 1;
});
