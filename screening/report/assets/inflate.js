// Unpacks DEFLATE (RFC 1951). The browser's DecompressionStream answers only after the page has
// loaded, so a page that is printed at once would lack its charts.
/* exported inflate */
const LONGEST_CODE = 15, LONGEST_COPY = 258, END_OF_BLOCK = 256;
const CODE_LENGTH_ORDER = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];

// A table from the next 15 bits of the stream to 16 * symbol + the length of its code.
function huffmanTable(lengths) {
  const table = new Uint16Array(1 << LONGEST_CODE);
  for (let length = 1, code = 0; length <= LONGEST_CODE; length++, code *= 2) {
    for (let symbol = 0; symbol < lengths.length; symbol++) {
      if (lengths[symbol] !== length) continue;
      let reversed = 0; // a code's first bit is the stream's lowest
      for (let bit = 0; bit < length; bit++) reversed = 2 * reversed + ((code >> bit) & 1);
      for (let at = reversed; at < table.length; at += 1 << length) table[at] = 16 * symbol + length;
      code++;
    }
  }
  return table;
}

class BitReader {
  constructor(base64) {
    Object.assign(this, { text: atob(base64), at: 0, held: 0, count: 0 });
  }

  peek(count) {
    for (; this.count < count; this.count += 8) this.held |= this.text.charCodeAt(this.at++) << this.count;
    if (this.at > this.text.length + 2) throw new Error("This page is cut short.");
    return this.held & ((1 << count) - 1);
  }

  bits(count) {
    const value = this.peek(count);
    this.held >>>= count;
    this.count -= count;
    return value;
  }

  symbol(table) {
    const entry = table[this.peek(LONGEST_CODE)];
    if (!entry) throw new Error("This page is damaged.");
    this.bits(entry & 15);
    return entry >> 4;
  }

  // A length or a distance: each run of `group` codes has one more extra bit than the last.
  ranged(code, group) {
    const extra = Math.floor(code / group) - 1;
    return extra < 1 ? code : ((group + (code % group)) << extra) + this.bits(extra);
  }
}

function fixedTables() {
  const literals = new Uint8Array(288).fill(8).fill(9, 144, 256).fill(7, 256, 280);
  return [literals, new Uint8Array(30).fill(5)].map(huffmanTable);
}

function sentTables(stream) {
  const [literals, distances, sent] = [257 + stream.bits(5), 1 + stream.bits(5), 4 + stream.bits(4)];
  const ownLengths = new Uint8Array(CODE_LENGTH_ORDER.length), lengths = [];
  for (const symbol of CODE_LENGTH_ORDER.slice(0, sent)) ownLengths[symbol] = stream.bits(3);
  for (const table = huffmanTable(ownLengths); lengths.length < literals + distances;) {
    const symbol = stream.symbol(table);
    if (symbol < 16) lengths.push(symbol);
    else if (symbol === 16) lengths.push(...Array(3 + stream.bits(2)).fill(lengths.at(-1)));
    else lengths.push(...Array(symbol === 17 ? 3 + stream.bits(3) : 11 + stream.bits(7)).fill(0));
  }
  return [lengths.slice(0, literals), lengths.slice(literals)].map(huffmanTable);
}

// Returns the bytes of what `packed` in render.py made: their number, a colon, and base64.
function inflate(packed) {
  const [size, base64] = packed.split(":");
  const bytes = new Uint8Array(Number(size)), stream = new BitReader(base64);
  for (let at = 0, last = 0; !last;) {
    last = stream.bits(1);
    const kind = stream.bits(2);
    if (kind === 0) { // stored as it is, from the next whole byte
      stream.bits(stream.count % 8);
      const stop = at + stream.bits(16);
      stream.bits(16);
      while (at < stop) bytes[at++] = stream.bits(8);
      continue;
    }
    const [literals, distances] = kind === 1 ? fixedTables() : sentTables(stream);
    for (let symbol; (symbol = stream.symbol(literals)) !== END_OF_BLOCK;) {
      if (symbol < END_OF_BLOCK) {
        bytes[at++] = symbol;
        continue;
      }
      const stop = at + (symbol === 285 ? LONGEST_COPY : 3 + stream.ranged(symbol - 257, 4));
      const back = 1 + stream.ranged(stream.symbol(distances), 2);
      for (; at < stop; at++) bytes[at] = bytes[at - back];
    }
  }
  return bytes;
}
