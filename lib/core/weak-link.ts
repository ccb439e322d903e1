/** An attachment, its sweeper and its listener take one link each. */
const MAX_SPARE_LINKS = 16;

const spare: WeakLink<unknown>[] = [];

/**
 * Stands between a WeakRef and its target, which must hold the link. What a new WeakRef points at cannot be collected
 * before the microtasks run out, and in a Piscina worker they may never do so. So links are emptied and used again.
 */
export class WeakLink<T> {
  readonly ref: WeakRef<WeakLink<T>> = new WeakRef(this);
  target: T | undefined = undefined;

  static to<T>(target: T): WeakLink<T> {
    const link = (spare.pop() ?? new WeakLink()) as WeakLink<T>;
    link.target = target;
    return link;
  }

  /** Nothing may use `ref` after this. */
  release(): void {
    this.target = undefined;
    if (spare.length < MAX_SPARE_LINKS) spare.push(this);
  }
}
