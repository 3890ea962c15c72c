# An open-addressing hash table over an append-only arena of UTF-8 names.
#
# One thread appends while any number read. A reader works on a copy of the `Table` struct, so it
# ignores ids from its own `count` on; nothing below that count is ever written again.

cdef extern from *:
    """
    static inline uint64_t crpq_fold(uint64_t left, uint64_t right) {
        unsigned __int128 product = (unsigned __int128)left * right;
        return (uint64_t)product ^ (uint64_t)(product >> 64);
    }
    #define crpq_load_slot(slot) __atomic_load_n(slot, __ATOMIC_RELAXED)
    #define crpq_store_slot(slot, value) __atomic_store_n(slot, value, __ATOMIC_RELAXED)
    """
    uint64_t fold "crpq_fold"(uint64_t left, uint64_t right) noexcept nogil
    uint64_t load_slot "crpq_load_slot"(const uint64_t* slot) noexcept nogil
    void store_slot "crpq_store_slot"(uint64_t* slot, uint64_t value) noexcept nogil

cdef enum:
    NAME_LIMIT = 1 << 20
    ID_LIMIT = 0x7FFFFFFF
    # How many names have their cache misses overlapped.
    BLOCK = 64

cdef enum Refusal:
    ABSENT = -1
    NO_ROOM = -2
    BAD_LENGTH = -3
    BAD_UTF8 = -4

MAX_NAME_BYTES = NAME_LIMIT

# Drawn per process, so that nobody can prepare names that collide. Hashes are never stored.
cdef uint64_t[3] SEEDS = [int.from_bytes(os.urandom(8), "little") | 1 for _ in range(3)]


cdef struct Table:
    uint8_t* data
    int64_t* offsets
    uint64_t* slots       # the hash in the upper half and id + 1 in the lower; 0 is a free slot
    uint32_t shift        # a name's first slot is its hash >> shift
    uint32_t mask
    int64_t count
    int64_t count_capacity
    int64_t data_capacity
    int64_t refused_length   # of the last name for which there was no room


cdef struct Name:
    const uint8_t* text
    int64_t length
    uint32_t hash


cdef inline uint64_t read_word(const uint8_t* text, size_t size) noexcept nogil:
    cdef uint64_t word = 0
    memcpy(&word, text, size)
    return word


cdef inline Name hashed(const uint8_t* text, int64_t length) noexcept nogil:
    cdef Name name
    cdef uint64_t first = 0, last = 0, state = SEEDS[0]
    cdef int64_t done = 0
    if length >= 8:
        while length - done > 16:
            first, last = read_word(text + done, 8), read_word(text + done + 8, 8)
            state = fold(first ^ SEEDS[1], last ^ state)
            done += 16
        first = read_word(text + min(done, length - 8), 8)
        last = read_word(text + length - 8, 8)
    elif length >= 4:
        first = read_word(text, 4)
        last = read_word(text + length - 4, 4)
    elif length > 0:
        first = text[0] | text[length >> 1] << 8 | text[length - 1] << 16
    name.text = text
    name.length = length
    state = fold(first ^ SEEDS[1], last ^ state)
    name.hash = fold(state ^ SEEDS[2] * length, 0x9E3779B97F4A7C15ULL) >> 32
    return name


cdef inline bint is_ascii(const uint8_t* text, int64_t length) noexcept nogil:
    cdef uint64_t bits = 0
    cdef int64_t at
    if length >= 8:
        bits = read_word(text + length - 8, 8)
        for at in range(0, length - 8, 8):
            bits |= read_word(text + at, 8)
    else:
        for at in range(length):
            bits |= text[at]
    return not bits & 0x8080808080808080ULL


cdef bint is_utf8(const uint8_t* text, int64_t length) noexcept nogil:
    """Refuses what Python's decoder refuses: overlong forms and surrogates too."""
    cdef int64_t at = 0, extra, step
    cdef uint32_t point
    if is_ascii(text, length):
        return True
    while at < length:
        point = text[at]
        at += 1
        if point < 0x80:
            continue
        extra = 1 + (point >= 0xE0) + (point >= 0xF0)
        if point < 0xC2 or point > 0xF4 or at + extra > length:
            return False
        point &= 0x3F >> extra
        for step in range(extra):
            if text[at + step] & 0xC0 != 0x80:
                return False
            point = point << 6 | text[at + step] & 0x3F
        at += extra
        if extra == 2 and (point < 0x800 or 0xD800 <= point < 0xE000):
            return False
        if extra == 3 and not 0x10000 <= point <= 0x10FFFF:
            return False
    return True


cdef inline int64_t probe(const Table* table, const Name* name, uint32_t* free) noexcept nogil:
    """The name's id, or ABSENT with `free` set to the slot where it belongs."""
    cdef uint32_t position = name.hash >> table.shift
    cdef uint64_t slot
    cdef int64_t found, start
    while True:
        slot = load_slot(table.slots + position)
        if slot == 0:
            free[0] = position
            return ABSENT
        found = <uint32_t>slot - 1
        if slot >> 32 == name.hash and found < table.count:
            start = table.offsets[found]
            if (
                table.offsets[found + 1] - start == name.length
                and memcmp(table.data + start, name.text, name.length) == 0
            ):
                return found
        position = (position + 1) & table.mask


cdef inline int64_t look_up(const Table* table, const Name* name) noexcept nogil:
    cdef uint32_t free
    return probe(table, name, &free)


cdef inline int64_t intern(Table* table, const Name* name) noexcept nogil:
    """The name's id, after appending it if it is new, or a Refusal."""
    cdef uint32_t free
    cdef int64_t found = probe(table, name, &free)
    if found != ABSENT:
        return found
    if not 0 < name.length <= NAME_LIMIT:
        return BAD_LENGTH
    if not is_utf8(name.text, name.length):
        return BAD_UTF8
    cdef int64_t used = table.offsets[table.count]
    if table.count == table.count_capacity or used + name.length > table.data_capacity:
        table.refused_length = name.length
        return NO_ROOM
    memcpy(table.data + used, name.text, name.length)
    table.count += 1
    table.offsets[table.count] = used + name.length
    store_slot(table.slots + free, <uint64_t>name.hash << 32 | table.count)
    return table.count - 1


cdef inline void warm(const Table* table, const Name* names, int64_t count) noexcept nogil:
    """Prefetch the slots, then the offsets, then the text that probing a block will read."""
    cdef int64_t[BLOCK] likely
    cdef int64_t position, hits = 0
    cdef uint64_t slot
    cdef bint known
    require(count <= BLOCK)
    for position in range(count):
        prefetch(table.slots + (names[position].hash >> table.shift))
    for position in range(count):
        slot = load_slot(table.slots + (names[position].hash >> table.shift))
        likely[hits] = <int64_t><uint32_t>slot - 1
        known = <uint64_t>likely[hits] < <uint64_t>table.count
        hits += known & (slot >> 32 == names[position].hash)
    for position in range(hits):
        prefetch(table.offsets + likely[position])
    for position in range(hits):
        prefetch(table.data + table.offsets[likely[position]])


cdef void rehash(const Table* old, Table* new) noexcept nogil:
    """Slots are placed by the top bits of their hashes, so both tables are walked in order."""
    cdef int64_t source
    cdef uint32_t position
    memset(new.slots, 0, (<size_t>new.mask + 1) * sizeof(uint64_t))
    for source in range(<int64_t>old.mask + 1 if old.count else 0):
        if old.slots[source]:
            position = old.slots[source] >> 32 >> new.shift
            while new.slots[position]:
                position = (position + 1) & new.mask
            new.slots[position] = old.slots[source]


cdef int64_t translate(
    Table* table, const Table* other, int64_t done, int32_t* ids, bint append
) noexcept nogil:
    """Find or append the other table's names from `done` on. Returns where it was refused."""
    cdef Name[BLOCK] names
    cdef int64_t position, size, found
    cdef const int64_t* offsets
    while done < other.count:
        size = min(<int64_t>BLOCK, other.count - done)
        offsets = other.offsets + done
        for position in range(size):
            names[position] = hashed(
                other.data + offsets[position], offsets[position + 1] - offsets[position]
            )
        warm(table, names, size)
        for position in range(size):
            found = intern(table, names + position) if append else look_up(table, names + position)
            ids[done] = found
            if found < ABSENT:
                return done
            done += 1
    return done
