package transport

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// checkUser judges the result of looking up a peer's user.
func (o Options) checkUser(uid int, err error) error {
	switch {
	case o.AnyUser:
		return nil
	case err != nil:
		return fmt.Errorf("cannot tell which user it is (--allow-user any skips this check): %w", err)
	case uid == 0 || uid == os.Geteuid() || slices.Contains(o.Users, uid):
		return nil
	}
	return fmt.Errorf("user %d is neither the server's own nor root; --allow-user %d admits them", uid, uid)
}

func unixPeer(c *net.UnixConn) (uid int, err error) {
	raw, err := c.SyscallConn()
	if err != nil {
		return 0, err
	}
	var peer *unix.Ucred
	controlErr := raw.Control(func(fd uintptr) {
		peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	})
	if err := errors.Join(controlErr, err); err != nil {
		return 0, err
	}
	return int(peer.Uid), nil
}

// tcpPeer returns the owner of the other end of a connection within this machine.
func tcpPeer(local, remote netip.AddrPort) (uid int, err error) {
	// A reading of the tables can miss a row while other sockets come and go.
	for range 3 {
		for _, table := range []string{"/proc/net/tcp", "/proc/net/tcp6"} {
			f, err := os.Open(table)
			if err != nil {
				continue
			}
			wide := strings.HasSuffix(table, "6")
			uid, ok := findOwner(f, tableAddress(remote, wide), tableAddress(local, wide))
			_ = f.Close()
			if ok {
				return uid, nil
			}
		}
	}
	return 0, errors.New("its socket is not in /proc/net/tcp")
}

// findOwner searches a table for an open socket. One that its process has
// closed has no inode, and is listed as root's whoever made it.
func findOwner(table io.Reader, from, to string) (uid int, ok bool) {
	const fromColumn, toColumn, uidColumn, inodeColumn = 1, 2, 7, 9
	for rows := bufio.NewScanner(table); rows.Scan(); {
		row := strings.Fields(rows.Text())
		if len(row) > inodeColumn && row[fromColumn] == from && row[toColumn] == to && row[inodeColumn] != "0" {
			uid, err := strconv.Atoi(row[uidColumn])
			return uid, err == nil
		}
	}
	return 0, false
}

// tableAddress spells an address as the kernel's tables do: in 32-bit words of the machine's byte order.
func tableAddress(a netip.AddrPort, wide bool) string {
	raw := a.Addr().AsSlice()
	if wide {
		mapped := a.Addr().As16()
		raw = mapped[:]
	}
	var text []byte
	for word := range slices.Chunk(raw, 4) {
		text = fmt.Appendf(text, "%08X", binary.NativeEndian.Uint32(word))
	}
	return fmt.Sprintf("%s:%04X", text, a.Port())
}
