package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// parseTCP reads "[tcp:|tcp4:|tcp6:][HOST]:PORT" or "PORT". An IPv6 host may lack its brackets.
func parseTCP(comm string) (family, host string, port uint16, err error) {
	family = "ip"
	for _, version := range []string{"", "4", "6"} {
		if rest, ok := strings.CutPrefix(comm, "tcp"+version+":"); ok {
			family, comm = "ip"+version, rest
		}
	}
	colon := strings.LastIndexByte(comm, ':')
	number, err := strconv.ParseUint(comm[colon+1:], 10, 16)
	if err != nil {
		return "", "", 0, fmt.Errorf("%q is not a port: use a number from 0 to 65535", comm[colon+1:])
	}
	return family, strings.Trim(comm[:max(colon, 0)], "[]"), uint16(number), nil
}

func resolve(family, host string) ([]netip.Addr, error) {
	if host == "" || host == "localhost" {
		v4, v6 := netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()
		return map[string][]netip.Addr{"ip": {v4, v6}, "ip4": {v4}, "ip6": {v6}}[family], nil
	}
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr.Unmap()}, nil
	}
	addrs, err := net.DefaultResolver.LookupNetIP(context.Background(), family, host)
	if err != nil {
		return nil, fmt.Errorf("%s: cannot resolve name: %w", host, err)
	}
	return []netip.Addr{addrs[0].Unmap()}, nil
}

func listenTCP(comm string, o Options) (*Listener, error) {
	family, host, port, err := parseTCP(comm)
	if err != nil {
		return nil, err
	}
	addrs, err := resolve(family, host)
	if err != nil {
		return nil, err
	}
	sockets, port, err := bindAll(addrs, port)
	// The port that the kernel picked for IPv4 may be taken in IPv6.
	for tries := 0; errors.Is(err, unix.EADDRINUSE) && strings.HasSuffix(comm, ":0") && tries < 8; tries++ {
		sockets, port, err = bindAll(addrs, 0)
	}
	if err != nil {
		return nil, bindError(err, comm)
	}
	l := merge(sockets, o)
	l.Banner = fmt.Sprintf("Listening on port %d", port)
	switch {
	case host == "":
		l.Advice = fmt.Sprintf("Only this machine can connect. For others, use ssh, or listen on 0.0.0.0:%d with --allow CIDR.", port)
	case addrs[0].IsLoopback():
	case len(o.Networks) == 0:
		l.Advice = "Warning: there is no login, so anyone who can reach this port controls this user's account. Narrow that with --allow CIDR."
	default:
		l.Advice = fmt.Sprintf("Warning: there is no login, so anyone in %v controls this user's account.", o.Networks)
	}
	return l, nil
}

// bindAll listens on one port at each address. The machine may lack all but the first.
func bindAll(addrs []netip.Addr, port uint16) (sockets []net.Listener, bound uint16, err error) {
	for i, addr := range addrs {
		network := "tcp"
		if addr.Is4() {
			network = "tcp4"
		}
		l, err := net.Listen(network, netip.AddrPortFrom(addr, port).String())
		if err == nil {
			sockets, port = append(sockets, l), addrPort(l.Addr()).Port()
		} else if i == 0 || errors.Is(err, unix.EADDRINUSE) {
			return nil, 0, errors.Join(err, closeAll(sockets))
		}
	}
	return sockets, port, nil
}

// ErrBusy means that another socket has the address. Scripts around gdbserver look for its words.
var ErrBusy = errors.New("Can't bind address: Address already in use.") //nolint:staticcheck,revive // see above

func bindError(err error, where string) error {
	if errors.Is(err, unix.EADDRINUSE) {
		return fmt.Errorf("%w\nSomething else has %s: end it, or choose another address", ErrBusy, where)
	}
	return fmt.Errorf("cannot listen on %s: %w", where, err)
}

func closeAll(sockets []net.Listener) (err error) {
	for _, l := range sockets {
		err = errors.Join(err, l.Close())
	}
	return err
}

// acceptPatiently outlasts a shortage of descriptors or memory.
func acceptPatiently(l net.Listener) (net.Conn, error) {
	for {
		c, err := l.Accept()
		if err == nil || errors.Is(err, net.ErrClosed) {
			return c, err
		}
		time.Sleep(100 * time.Millisecond)
	}
}

// merge makes one Listener of several sockets.
func merge(sockets []net.Listener, o Options) *Listener {
	arrivals, done := make(chan net.Conn), make(chan struct{})
	for _, l := range sockets {
		go func() {
			for {
				c, err := acceptPatiently(l)
				if err != nil {
					return
				}
				select {
				case arrivals <- c:
				case <-done:
					_ = c.Close()
				}
			}
		}()
	}
	accept := func() (*Conn, error) {
		select {
		case <-done:
			return nil, net.ErrClosed
		case c := <-arrivals:
			local, remote := addrPort(c.LocalAddr()), addrPort(c.RemoteAddr())
			peer := fmt.Sprintf("from host %s, port %d", remote.Addr(), remote.Port())
			return &Conn{adopt(c), peer, func() error { return o.checkTCP(local, remote) }}, nil
		}
	}
	return &Listener{Kind: Socket, Accept: accept, Close: sync.OnceValue(func() error {
		close(done)
		return closeAll(sockets)
	})}
}

func addrPort(a net.Addr) netip.AddrPort {
	ap := a.(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(ap.Addr().Unmap().WithZone(""), ap.Port())
}

func (o Options) checkTCP(local, remote netip.AddrPort) error {
	inside := func(p netip.Prefix) bool { return p.Contains(remote.Addr()) }
	if len(o.Networks) > 0 && !slices.ContainsFunc(o.Networks, inside) {
		return fmt.Errorf("%s is not in a network that --allow names", remote.Addr())
	}
	if o.AnyUser {
		return nil
	}
	// A local client can choose any address of this machine as its own.
	uid, err := tcpPeer(local, remote)
	if err != nil && !local.Addr().IsLoopback() && !isOurs(remote.Addr()) {
		return nil
	}
	return o.checkUser(uid, err)
}

// isOurs reports whether an address may be one of this machine's.
func isOurs(addr netip.Addr) bool {
	all, err := net.InterfaceAddrs()
	return err != nil || addr.IsLoopback() || slices.ContainsFunc(all, func(a net.Addr) bool {
		own, ok := a.(*net.IPNet)
		return ok && own.IP.Equal(addr.AsSlice())
	})
}
