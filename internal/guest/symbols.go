package guest

import (
	"path/filepath"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// Symbols names the files of the kernel's debug package.
type Symbols struct {
	// Module is DebugModule's file.
	Vmlinux, Module string
}

// FetchSymbols downloads and unpacks the debug package, unless it is in the cache.
func FetchSymbols(t gdbtest.TB) Symbols {
	t.Helper()
	dir, err := cached("-dbg", unpackSymbols)
	require.NoError(t, err)
	vmlinux, err := find(dir, "vmlinux*")
	require.NoError(t, err)
	return Symbols{Vmlinux: vmlinux, Module: filepath.Join(dir, DebugModule+".ko")}
}

// GDB starts a GDB that has loaded vmlinux and is not yet connected.
func (s Symbols) GDB(t gdbtest.TB) *gdbtest.GDB {
	t.Helper()
	g := gdbtest.StartGDB(t, "")
	s.UseIndex(g)
	g.Do("file " + s.Vmlinux)
	return g
}

// UseIndex prepares a GDB to load vmlinux quickly.
func (s Symbols) UseIndex(g *gdbtest.GDB) {
	g.Timeout = Timeout
	g.Do(indexFolder + filepath.Dir(s.Vmlinux) + "\n" + indexOn)
}
