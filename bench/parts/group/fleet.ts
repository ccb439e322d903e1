// Trials on fleets of real processes. The benchmark reports their counts and the tests assert them.
import { Subject } from '../../harness/index.js';
import { GoMember } from './go-member.js';

type NodeMember = Subject<typeof import('./node-member.js')>;

const sum = (numbers: readonly number[]): number => numbers.reduce((total, number) => total + number, 0);

/** Runs a trial on a fleet whose members all know each other, and ends their processes. */
async function withFleet<Result>(
  size: { node: number; go: number },
  trial: (nodes: NodeMember[], gos: GoMember[]) => Promise<Result>,
): Promise<Result> {
  const module = new URL('./node-member.js', import.meta.url);
  const nodes = Array.from({ length: size.node }, (): NodeMember => new Subject(module));
  const gos: GoMember[] = [];
  try {
    while (gos.length < size.go) gos.push(await GoMember.start());
    const urls = [...(await Promise.all(nodes.map((node) => node.call('start')))), ...gos.map((go) => go.url)];
    await Promise.all([...nodes.map((node) => node.call('setPeers', urls)), ...gos.map((go) => go.setPeers(urls))]);
    return await trial(nodes, gos);
  } finally {
    await Promise.all([...nodes, ...gos].map((member) => member.stop()));
  }
}

/** Requests the same keys through two Node and two Go members at once. */
export function askMixedFleet(keyCount: number): Promise<{ nodeLoads: number; goLoads: number; wrong: number }> {
  const keys = Array.from({ length: keyCount }, (_, i) => `key/${i}+é`);
  return withFleet({ node: 2, go: 2 }, async (nodes, gos) => {
    const answers = await Promise.all([
      ...nodes.map((node) => node.call('get', keys)),
      ...gos.map((go) => go.get(keys)),
    ]);
    return {
      nodeLoads: sum(await Promise.all(nodes.map(async (node) => (await node.call('stats')).localLoads))),
      goLoads: sum(await Promise.all(gos.map(async (go) => (await go.loaded()).length))),
      wrong: sum(answers.map((values) => keys.filter((key, i) => String(values[i]) !== `value of ${key}`).length)),
    };
  });
}

/** Keeps two of three members asking for `keyCount` new keys each, and kills the third once it is serving them. */
export function killOnePeer(keyCount: number): Promise<{ gets: number; failed: number; peerErrors: number }> {
  return withFleet({ node: 3, go: 0 }, async ([victim, ...survivors]) => {
    let running = true;
    const failures = Promise.all(survivors.map((member) => member.call('getNewKeys', keyCount)));
    async function killMidway(): Promise<void> {
      let served = 0;
      while (running && served < keyCount / 10) served = (await victim!.call('stats')).serverRequests;
      await victim!.kill();
    }
    const [failed] = await Promise.all([failures.finally(() => (running = false)), killMidway()]);
    const stats = await Promise.all(survivors.map((member) => member.call('stats')));
    return {
      gets: keyCount * survivors.length,
      failed: sum(failed),
      peerErrors: sum(stats.map(({ peerErrors }) => peerErrors)),
    };
  });
}
