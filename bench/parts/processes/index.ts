import { existsSync, statfsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { type Context, interleave, type Part, runAlone } from '../../harness/index.js';
import { makePlaces } from '../../harness/places.js';
import { Race } from '../../stores/race.js';
import { countInWords, MANY, MIB, VALUE_BYTES } from '../../stores/workload.js';
import { capMiBFor } from './clients.js';
import { compareFleets } from './fleet.js';

type Joiner = typeof import('./joiner.js');
const JOINER = new URL('./joiner.js', import.meta.url);

const SHARED_MEMORY = '/dev/shm';
const JOINED_VALUE_BYTES = 16 * 1024;

async function compareWithCreate(context: Context, entries: number): Promise<void> {
  const workload = { entries, valueBytes: VALUE_BYTES, capMiB: capMiBFor(entries) };
  const titles = { get: 'get', getMany: `getMany of ${MANY}, for each key`, overwrite: 'set over an entry' };
  await Race.run<'open' | 'create'>(context, async (race) => {
    await race.enter('open', 'bigcache-open', workload);
    await race.enter('create', 'bigcache', workload);
    await race.fill(entries);
    for (const operation of ['get', 'getMany', 'overwrite'] as const) {
      if (operation === 'overwrite') await race.exercise(operation, entries);
      const { open, create } = await race.time(operation);
      const peer = { name: 'under `create`', value: create! };
      context.report({ measure: titles[operation], value: open!, unit: 'ns', peer });
    }
  });
}

async function measureJoin(context: Context, capMiB: number): Promise<void> {
  const measure = `joining a full cache of ${countInWords(capMiB)} MiB, up to the first read`;
  const folder = statfsSync(existsSync(SHARED_MEMORY) ? SHARED_MEMORY : tmpdir());
  if (folder.bavail * folder.bsize < capMiB * MIB) return context.skip(measure, 'too little shared memory is free');
  const { name } = await makePlaces();
  const entries = (capMiB * MIB) / JOINED_VALUE_BYTES;
  const fill = (from: number, to: number): Promise<void> =>
    runAlone<Joiner, 'fill'>(JOINER, 'fill', name, capMiB, from, to, JOINED_VALUE_BYTES);
  await Promise.all([fill(0, entries / 2), fill(entries / 2, entries)]);
  // Written last, so that it is sure to be there.
  await fill(entries, entries + 1);
  const { value } = await interleave(context.repeats, {
    value: () => runAlone<Joiner, 'join'>(JOINER, 'join', name, entries),
  });
  context.report({ measure, value, unit: 'ms' });
}

export default {
  title: 'Processes',
  async run(context) {
    const entries = context.full ? 1e6 : 1e5;
    if (context.wantsCase('fleet')) await compareFleets(context, await makePlaces(), entries);
    if (context.wantsCase('open')) await compareWithCreate(context, entries);
    if (context.wantsCase('join')) await measureJoin(context, context.full ? 8192 : 256);
  },
} satisfies Part;
