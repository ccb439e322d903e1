import { setTimeout } from 'node:timers/promises';

/**
 * Sends requests at a fixed rate, whether or not the earlier ones have been answered, as independent users do: a client
 * that waited would hide a stall behind one slow request. Gives each request's milliseconds, queueing included,
 * and the longest that this process was itself held up, which shows a stall of the whole machine.
 */
export async function sendAtFixedRate(count: number, perSecond: number, send: (index: number) => Promise<void>) {
  const latencies = new Float64Array(count);
  const start = performance.now();
  let [sent, answered, clientStall] = [0, 0, 0];
  let failure: unknown;
  while (answered < count) {
    const due = Math.min(count, ((performance.now() - start) * perSecond) / 1000);
    for (; sent < due; sent++) {
      const [index, sentAt] = [sent, performance.now()];
      send(index).then(
        () => {
          latencies[index] = performance.now() - sentAt;
          answered++;
        },
        (error: unknown) => {
          failure = error;
        },
      );
    }
    const sleptAt = performance.now();
    await setTimeout(1);
    clientStall = Math.max(clientStall, performance.now() - sleptAt);
    if (failure !== undefined) throw failure;
  }
  return { latencies, clientStall };
}
