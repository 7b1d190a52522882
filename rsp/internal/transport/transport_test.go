package transport

import (
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAddressForms(t *testing.T) {
	for comm, want := range map[string][]any{
		"1234": {"ip", "", uint16(1234)}, ":0": {"ip", "", uint16(0)}, "tcp6:[::1]:9": {"ip6", "::1", uint16(9)},
		"::1:9": {"ip", "::1", uint16(9)}, "tcp4:localhost:9": {"ip4", "localhost", uint16(9)},
	} {
		family, host, port, err := parseTCP(comm)
		require.NoError(t, err)
		require.Equal(t, want, []any{family, host, port}, comm)
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for comm, want := range map[string]string{":65536": "is not a port", "app": "no place to wait", "unix:": "cannot name", os.DevNull: "serial line"} {
		_, err := Listen(comm, Options{})
		require.ErrorContains(t, err, want)
	}
	_, err := Listen("127.0.0.1:0", Options{Baud: 9600})
	require.ErrorContains(t, err, "--baud needs a serial device")
}

func TestOnlyAStaleSocketIsReplaced(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	old, err := net.Listen("unix", path)
	require.NoError(t, err)
	_, err = Listen("unix:"+path, Options{})
	require.ErrorIs(t, err, ErrBusy)

	old.(*net.UnixListener).SetUnlinkOnClose(false)
	require.NoError(t, old.Close())
	l, err := Listen("unix:"+path, Options{})
	require.NoError(t, err)
	require.NoError(t, l.Close())

	require.NoError(t, os.WriteFile(path, nil, 0o600))
	_, err = Listen("unix:"+path, Options{})
	require.Error(t, err)
	require.FileExists(t, path)
}

func TestNetworksNarrowWhoMayConnect(t *testing.T) {
	o := Options{Networks: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/25")}}
	local := netip.MustParseAddrPort("192.0.2.1:1234")
	require.NoError(t, o.checkTCP(local, netip.MustParseAddrPort("192.0.2.127:5")))
	require.ErrorContains(t, o.checkTCP(local, netip.MustParseAddrPort("192.0.2.128:5")), "--allow")
}

func TestClosedSocketHasNoOwner(t *testing.T) {
	const table = "0: A B 06 0:0 0:0 0 0 0 0 1\n1: C B 01 0:0 0:0 0 1000 0 4242 1\n"
	_, ok := findOwner(strings.NewReader(table), "A", "B")
	require.False(t, ok)
	uid, ok := findOwner(strings.NewReader(table), "C", "B")
	require.True(t, ok)
	require.Equal(t, 1000, uid)
}

func TestClientOfLoopbackIsLocalWhateverItsAddress(t *testing.T) {
	err := Options{}.checkTCP(netip.MustParseAddrPort("127.0.0.1:1234"), netip.MustParseAddrPort("192.0.2.1:5"))
	require.ErrorContains(t, err, "cannot tell which user")
}
