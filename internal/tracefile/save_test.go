package tracefile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/gdbtest"
	"github.com/tpserver/tpserver/internal/tracedef"
)

func (r *rig) save() { require.NoError(r, Save(r.path, r.d, r.b, r.b.Index())) }

var registerShape = frames.Shape{Size: 176, Registers: amd64.General, GeneralAt: 16}

// recordEachKind records a word, registers, and a return with a variable and a marker.
func (r *rig) recordEachKind() {
	r.hit(1)
	regs := &amd64.Registers{}
	regs.General[amd64.RDI], regs.General[amd64.RIP] = 1<<63+5, testPC
	r.record(r.source(&frames.Source{Tracepoint: 1, Location: testPC, PC: testPC, Shape: registerShape}), regs)
	r.record(r.source(&frames.Source{
		Tracepoint: 1, Location: testPC, PC: testPC + 9, Return: true, Format: func([][]byte) string { return "x=1" },
		Shape: frames.Shape{Size: 32, Items: []frames.Item{{Kind: frames.VariableItem, Number: 1, Size: 8, DataAt: 16, PresentAt: 24}}},
	}), nil, frames.Datum{Data: le.AppendUint64(nil, 42)})
}

func TestSaveKeepsAllThatAFrameHolds(t *testing.T) {
	r := newRig(t, 1<<16, false)
	before := monotonic()
	r.recordEachKind()
	r.save()
	c := readWhole(t, r.path)

	require.Equal(t, Version, c.Version)
	require.Equal(t, Closed, c.State)
	require.Equal(t, r.d.Modules, c.Modules)
	require.Equal(t, r.d.Threads, c.Threads)
	require.Equal(t, r.d.Variables, c.Variables)
	require.Equal(t, r.d.Locations, c.Locations)
	require.Len(t, c.frames, 3)
	for _, f := range c.frames {
		require.Equal(t, []int{77, 3}, []int{f.TID, f.CPU})
		require.GreaterOrEqual(t, f.Time, max(before, c.Origin))
	}
	word, registers, exit := c.frames[0], c.frames[1], c.frames[2]
	require.Equal(t, []frames.Memory{{Addr: testAddr, Data: make([]byte, 8)}}, word.Memory)
	require.EqualValues(t, testPC, word.PC)
	require.Nil(t, word.Register(amd64.RDI))
	require.Equal(t, uint64(1<<63+5), le.Uint64(registers.Register(amd64.RDI)))
	require.Nil(t, registers.Register(amd64.XMM0))
	require.True(t, exit.Return)
	require.EqualValues(t, testPC+9, exit.PC)
	require.Equal(t, "x=1", string(exit.Marker))
	require.Equal(t, []frames.Value{{Number: 1, Value: 42}}, exit.Variables)
}

func TestGDBOpensSavedAndStreamedFilesInSilence(t *testing.T) {
	for _, streaming := range []bool{false, true} {
		r := newRig(t, 1<<16, streaming)
		r.d.Layout = amd64.HostLayout()
		r.d.Status.Notes = strings.Repeat("long ", 1000)
		if streaming {
			s := r.start(Options{})
			r.recordEachKind()
			require.NoError(t, r.stop(s))
		} else {
			r.recordEachKind()
			r.save()
		}
		g := gdbtest.StartGDB(t, "")
		require.NotContains(t, strings.ToLower(g.Do("target tfile "+r.path)), "warning")
		g.Do("tfind 0")
		require.EqualValues(t, 0, g.Int("*(long *) 0x404000"))
		require.EqualValues(t, 77, g.Int("$frame_tid"))
		require.EqualValues(t, 3, g.Int("$frame_cpu"))
		require.Equal(t, readWhole(t, r.path).frames[0].Time, g.Int("$frame_time"))
		require.Equal(t, "<unavailable>", g.Print("$rdi"))
		g.Do("tfind 1")
		require.Equal(t, "0x8000000000000005", g.Print("/x $rdi"))
		require.Equal(t, "<unavailable>", g.Print("$xmm0.uint128"))
		g.Do("tfind 2")
		require.EqualValues(t, 42, g.Int("$n"))
		require.EqualValues(t, testPC+9, g.Int("$frame_pc"))
	}
}

func TestSaveKeepsAUsersVariableWithOurName(t *testing.T) {
	r := newRig(t, 1<<16, false)
	r.d.Variables = []tracedef.Variable{{Number: 1, Name: "frame_tid"}}
	r.recordEachKind()
	r.save()
	require.Contains(t, gdbtest.Batch(t, "", "target tfile "+r.path+"\ntfind 2\nprint $frame_tid"), "= 42")
}

func TestSaveLeavesNothingBehindWhenItFails(t *testing.T) {
	r := newRig(t, 1<<16, false)
	r.hit(1000)
	require.NoError(t, os.WriteFile(r.path, []byte("earlier"), 0o600))
	limitFileSize(t, 20000)
	require.ErrorContains(t, Save(r.path, r.d, r.b, r.b.Index()), "file too large")
	entries, err := os.ReadDir(filepath.Dir(r.path))
	require.NoError(t, err)
	require.Len(t, entries, 1)
	text, err := os.ReadFile(r.path)
	require.NoError(t, err)
	require.Equal(t, "earlier", string(text))
}
