/** For each request, the position of the next one for the same key. A last request gets a position past the end. */
function nextUses(requests: Uint32Array): Uint32Array {
  const next = new Uint32Array(requests.length);
  const upcoming = new Uint32Array(requests.reduce((a, b) => Math.max(a, b), 0) + 1);
  for (let at = requests.length - 1; at >= 0; at--) {
    const id = requests[at]!;
    next[at] = upcoming[id] || requests.length + id;
    upcoming[id] = at;
  }
  return next;
}

/** A heap of numbers with the largest on top. */
class MaxHeap {
  readonly #items: Uint32Array;
  #size = 0;

  constructor(capacity: number) {
    this.#items = new Uint32Array(capacity);
  }

  push(item: number): void {
    const items = this.#items;
    let at = this.#size++;
    for (; at > 0 && items[(at - 1) >> 1]! < item; at = (at - 1) >> 1) items[at] = items[(at - 1) >> 1]!;
    items[at] = item;
  }

  pop(): number {
    const items = this.#items;
    const top = items[0]!;
    const last = items[--this.#size]!;
    let at = 0;
    for (let child = 1; child < this.#size; child = 2 * at + 1) {
      if (child + 1 < this.#size && items[child + 1]! > items[child]!) child++;
      if (items[child]! <= last) break;
      items[at] = items[child]!;
      at = child;
    }
    items[at] = last;
    return top;
  }
}

/**
 * Belady's hit ratio in percent: the most that any cache of `capacity` entries can reach if it stores every miss. It
 * evicts the entry whose next use is furthest away.
 */
export function optimalHitRatio(requests: Uint32Array, capacity: number): number {
  const next = nextUses(requests);
  // An entry is known by the position of its next use. Past positions stay in the heap, below all that are to come.
  const awaited = new Uint8Array(requests.length);
  const heap = new MaxHeap(requests.length);
  let hits = 0;
  let held = 0;
  for (let at = 0; at < requests.length; at++) {
    if (awaited[at]) hits++;
    else if (held < capacity) held++;
    else {
      const furthest = heap.pop();
      if (furthest < requests.length) awaited[furthest] = 0;
    }
    const use = next[at]!;
    if (use < requests.length) awaited[use] = 1;
    heap.push(use);
  }
  return (100 * hits) / requests.length;
}
