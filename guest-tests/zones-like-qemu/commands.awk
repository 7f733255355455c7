# Prints COUNT commands for 8 zones of 48 blocks in 64: opcode, LBA, dwords 12 and 13, and bytes.
function below(limit) {
    seed = seed * 16807 % 2147483647
    return seed % limit
}

BEGIN {
    actions = split("1 1 2 3 3 3 4 4 4 5 16 16 16 7", action)
    for (n = 1; n <= count; n++) {
        kind = below(20)
        start = below(25) ? 64 * below(8) : below(2) ? 512 : 65
        blocks = 12 * (1 + below(3))
        if (n % 8 == 0) print 122, (below(3) ? 0 : start), (below(3) ? 271 : 79), below(2) + 256 * (below(2) ? 0 : below(9)) + 65536 * below(2), 1088
        else if (kind < 4) print 125, start, blocks - 1, 0, 4096 * blocks
        else if (kind < 9) print 1, start + 12 * below(2) * below(5), blocks - 1, 0, 4096 * blocks
        else if (kind < 10) print 8, start + 12 * below(2), blocks - 1, 0, 0
        else if (kind < 11) print 2, start + 12 * below(5), blocks - 1, 0, 4096 * blocks
        else {
            # QEMU keeps part of an Open of all zones that it refuses, so that is left out.
            chosen = action[1 + below(actions)]
            print 121, start, 0, chosen + 256 * (below(8) == 0 && chosen != 3), 64
        }
    }
    # Chance seldom fills the open zones explicitly: reset all, open four, and write to a fifth.
    print 121, 0, 0, 260, 64
    for (n = 0; n < 4; n++) print 121, 64 * n, 0, 3, 64
    print 1, 256, 11, 0, 49152
    print 122, 0, 271, 0, 1088
}
