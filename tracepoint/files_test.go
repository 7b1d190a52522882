package tracepoint

import (
	"errors"
	"io"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/plan"
	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/internal/tracefile"
	"github.com/tpserver/tpserver/target"
)

// readBack returns a trace file's header, and the address of each frame's first piece of memory.
func readBack(t *testing.T, path string) (h *tracefile.Header, addrs []uint64) {
	t.Helper()
	r, err := tracefile.OpenReader(path)
	require.NoError(t, err)
	defer r.Close()
	for {
		var f tracefile.Frame
		err := r.Next(&f)
		if errors.Is(err, io.EOF) {
			return r.Header, addrs
		}
		require.NoError(t, err)
		addrs = append(addrs, f.Memory[0].Addr)
	}
}

func TestSave(t *testing.T) {
	path := filepath.Join(t.TempDir(), "trace")
	f, e := newFake(t, Options{})
	require.ErrorIs(t, e.Save(path), errNoRun)
	start(t, e, nil, at(1, siteA, collectWord(programBase)))
	for _, want := range []int{2, 4} {
		f.hits(siteA, 2)
		require.NoError(t, e.Save(path))
		h, addrs := readBack(t, path)
		require.Len(t, addrs, want)
		require.Equal(t, f.modules, h.Modules)
	}
}

func TestStreamDescribesWhatTheRunGains(t *testing.T) {
	path := filepath.Join(t.TempDir(), "trace")
	f, e := newFake(t, Options{Output: path})
	start(t, e, nil, at(1, siteA, collectWord(programBase)))
	f.hits(siteA, 1)
	require.NoError(t, e.Define(at(2, siteB, collectWord(programBase+8)), false))
	f.hits(siteB, 1)
	require.NoError(t, e.Stop())

	h, addrs := readBack(t, path)
	require.Equal(t, []uint64{programBase, programBase + 8}, addrs)
	require.Len(t, h.Locations, 2)
	require.Equal(t, tracefile.Closed, h.State)
	require.EqualValues(t, 2, e.Status().Frames)
	_, err := e.Select(0)
	require.ErrorContains(t, err, "the frames went to "+path)

	define(t, e, nil, at(1, refusedSite))
	require.Error(t, e.Start(fakePID))
	require.NoError(t, tracefile.Check(path), "a run that could not start has let go of the file")
}

func TestPlanFollowsALibrary(t *testing.T) {
	const first, second = 0x7f00_0000_0000, 0x7f10_0000_0000
	dir := t.TempDir()
	f, e := newFake(t, Options{})
	f.modules = append(f.modules, moduleAt("libx.so", "bb", first))
	inLibrary := at(2, first+0x100, collectWord(first+0x200), evaluate(push(1), setv(1)))
	needsLibrary := at(1, siteA, collectWord(first+0x208))
	needsLibrary.Enabled = false
	define(t, e, []string{"enable"}, needsLibrary, inLibrary, at(3, siteB, collectWord(programBase)))
	require.Contains(t, mustMonitor(t, e, "save-plan", `"`+dir+`/a plan"`), "Saved tracepoints 1 2 3 to "+dir+"/a plan ")
	p, err := plan.Read(dir + "/a plan")
	require.NoError(t, err)

	f, e = newFake(t, Options{Output: dir + "/trace"})
	bind := func(libraries ...target.Module) *plan.Binding {
		require.NoError(t, f.stopped(func() { f.modules = append(f.modules[:1:1], libraries...) }))
		b, err := p.Bind(f.modules)
		require.NoError(t, err)
		return b
	}
	require.NoError(t, e.StartPlan(fakePID, bind()))
	want := []uint64{programBase}
	f.hits(siteB, 1)
	for i, base := range []uint64{second, second, first} {
		require.NoError(t, e.FollowPlan(bind(moduleAt("libx.so", "bb", base))))
		if i == 0 {
			f.hits(siteA, 1) // not yet enabled
		}
		f.hits(base+0x100, 1)
		f.hits(siteA, 1)
		want = append(want, base+0x200, base+0x208)
		require.NoError(t, e.FollowPlan(bind()))
		f.hits(siteA, 1) // its address has gone
		require.Len(t, f.run.probes, 1)
	}
	require.NoError(t, e.Stop())
	require.Equal(t, tracedef.Requested, e.Status().Reason)
	_, addrs := readBack(t, dir+"/trace")
	require.Equal(t, want, addrs)
}
