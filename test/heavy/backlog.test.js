import { statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { named, startProcess, until } from '../processes/support.js';
import { MiB, range } from '../support/caches.js';

test.runIf(process.platform === 'linux')(
  'the removals that a killed listener leaves behind are freed in the end',
  async () => {
    const shop = named({ hardMaxCacheSize: 8 });
    const cache = shop.open();
    const listener = await shop.join(startProcess());
    await listener.run((tools) => {
      tools.listening = tools.BigCache.open('test', { ...tools.config, onRemove() {} });
    });
    await listener.stop();
    const value = Buffer.alloc(10_000);
    for (const id of range(4000)) cache.set(`${id}`, value);
    const taken = () => statSync(cache.info().path).blocks * 512;
    expect(taken()).toBeGreaterThan(32 * MiB);
    await listener.kill();
    await until(() => taken() <= 8 * MiB);
  },
);
