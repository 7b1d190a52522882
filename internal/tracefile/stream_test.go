package tracefile

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/tracedef"
)

// limitFileSize makes writes fail as on a full disk, for the whole process.
func limitFileSize(t *testing.T, size uint64) {
	var old syscall.Rlimit
	require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &old))
	require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: size, Max: old.Max}))
	t.Cleanup(func() { require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &old)) })
}

func TestStreamIsAWholeFileWhileItGrows(t *testing.T) {
	r := newRig(t, 1<<16, true)
	s := r.start(Options{})
	reader, err := OpenReader(r.path)
	require.NoError(t, err)
	defer reader.Close()
	for round := range 4 {
		r.hit(1000)
		r.catchUp(s)
		c := readAll(reader)
		require.NoError(t, c.end)
		require.Equal(t, count(1000*round, 1000*round+1000), c.words())
		require.Equal(t, Open, c.State)
		require.True(t, reader.Live())
	}
	require.NoError(t, r.stop(s))
	c := readAll(reader)
	require.Equal(t, Closed, c.State)
	require.EqualValues(t, 4000, c.Status.Frames)
	require.False(t, reader.Live())
	info, err := os.Stat(r.path)
	require.NoError(t, err)
	require.EqualValues(t, info.Size(), s.Totals().Bytes)
}

func TestStreamTellsOfDropsAfterTheFramesThatPrecededThem(t *testing.T) {
	r := newRig(t, 1<<16, true)
	r.hit(3000)
	dropped := r.b.Count(0, frames.Drops)
	require.NotZero(t, dropped)
	s := r.start(Options{})
	r.catchUp(s)
	r.hit(2)
	require.NoError(t, r.stop(s))

	c, kept := readWhole(t, r.path), 3000-int(dropped)
	require.Equal(t, append(count(0, kept), 3000, 3001), c.words())
	require.Equal(t, dropped, c.Dropped)
	for i, f := range c.frames {
		require.Equal(t, map[bool]uint64{true: dropped}[i == kept], f.Dropped, "frame %d", i)
	}
}

func TestStreamRotates(t *testing.T) {
	const limit = 40000
	for _, keep := range []int{0, 2} {
		r := newRig(t, 1<<20, true)
		s := r.start(Options{RotateSize: limit, Keep: keep})
		r.hit(3000)
		require.NoError(t, r.stop(s))
		files := s.Totals().Files
		require.Greater(t, files, 5)

		var words []uint64
		for part := range files {
			path := PartPath(r.path, part)
			if keep != 0 && part < files-keep {
				require.NoFileExists(t, path)
				continue
			}
			info, err := os.Stat(path)
			require.NoError(t, err)
			require.LessOrEqual(t, info.Size(), int64(limit))
			c := readWhole(t, path)
			require.Equal(t, part < files-1, c.State == Continued)
			require.EqualValues(t, len(c.frames), c.Status.Frames)
			require.Equal(t, r.d.Modules, c.Modules)
			next, _ := NextPart(path, c.Header)
			require.Equal(t, PartPath(r.path, part+1), next)
			words = append(words, c.words()...)
		}
		require.Equal(t, count(3000-len(words), 3000), words)
		require.Equal(t, keep == 0, len(words) == 3000)
	}
}

func TestStreamReplacesAllFilesOfAnEarlierRunAndNoOthers(t *testing.T) {
	r := newRig(t, 1<<16, true)
	s := r.start(Options{RotateSize: 1})
	r.hit(3)
	require.NoError(t, r.stop(s))
	require.Equal(t, count(2, 3), readWhole(t, r.path+".2").words())
	require.NoError(t, os.WriteFile(r.path+".3", []byte("notes"), 0o600))

	again := newRig(t, 1<<16, true)
	again.path = r.path
	require.NoError(t, again.stop(again.start(Options{})))
	left, err := filepath.Glob(r.path + "*")
	require.NoError(t, err)
	require.Equal(t, []string{r.path, r.path + ".3"}, left)
	require.Empty(t, readWhole(t, r.path).frames)
}

func TestStreamKeepsWholeFramesWhenWritesFail(t *testing.T) {
	for _, limit := range []uint64{100000, 100001, 100030, 100060, 100063} {
		t.Run(fmt.Sprint(limit), func(t *testing.T) {
			r := newRig(t, 1<<20, true)
			limitFileSize(t, limit)
			s := r.start(Options{})
			r.hit(3000)
			r.catchUp(s)
			require.ErrorContains(t, r.stop(s), "file too large")
			why, _ := r.b.Stopped()
			require.Equal(t, frames.StopRequested, why)

			c := readWhole(t, r.path)
			require.InDelta(t, limit, s.Totals().Bytes, 70, "all room is used")
			require.Equal(t, count(0, len(c.frames)), c.words())
			require.EqualValues(t, 3000-len(c.frames), c.Dropped)
			require.Equal(t, tracedef.Failed, c.Status.Reason)
			require.Contains(t, c.Status.StopNote, "file too large")
		})
	}
}

func TestStreamDescribesWhatARunGains(t *testing.T) {
	for locations, files := range map[int]int{3: 1, 300: 2} {
		r := newRig(t, 1<<16, true)
		s := r.start(Options{})
		r.hit(1)
		r.catchUp(s)
		later := Definitions{Status: r.d.Status}
		for n := range locations {
			sources := []tracedef.Source{{Kind: "at", Text: strings.Repeat("f", 100)}}
			later.Locations = append(later.Locations, tracedef.Location{Number: 2 + n, Addr: 0x500000, Sources: sources})
		}
		s.Update(later)
		r.record(r.source(&frames.Source{Tracepoint: 2, Location: 0x500000, PC: 0x500000, Shape: wordShape}), nil)
		require.NoError(t, r.stop(s))

		require.Equal(t, files, s.Totals().Files)
		c := readWhole(t, s.Totals().Path)
		require.Equal(t, append(r.d.Locations, later.Locations...), c.Locations)
		require.EqualValues(t, 0x500000, c.frames[len(c.frames)-1].PC)
	}
}

func TestStreamStartsAFileForALargerRegisterBlock(t *testing.T) {
	r := newRig(t, 1<<16, true)
	general := r.source(&frames.Source{Tracepoint: 1, Location: testPC, PC: testPC, Shape: registerShape})
	s := r.start(Options{})
	regs := &amd64.Registers{}
	regs.General[amd64.RAX] = 9
	r.record(general, regs)
	r.hits++
	r.catchUp(s)
	shape := frames.Shape{Size: 192, Registers: amd64.General | amd64.Bases, GeneralAt: 16, BasesAt: 176}
	r.record(r.source(&frames.Source{Tracepoint: 1, Location: testPC, PC: testPC, Shape: shape}), regs)
	require.NoError(t, r.stop(s))
	for part := range 2 {
		c := readWhole(t, PartPath(r.path, part))
		require.Len(t, c.frames, 1)
		require.EqualValues(t, 9, le.Uint64(c.frames[0].Register(amd64.RAX)))
		require.Nil(t, c.frames[0].Register(amd64.XMM0))
	}
}

func TestCheckNamesTheCauseAndLosesNothing(t *testing.T) {
	r := newRig(t, 1<<16, true)
	dir := filepath.Dir(r.path)
	require.NoError(t, Check(r.path))
	require.NoFileExists(t, r.path)
	require.NoError(t, os.WriteFile(dir+"/main.c", []byte("int main;"), 0o600))
	require.NoError(t, syscall.Mkfifo(dir+"/fifo", 0o600))
	r.start(Options{})
	for path, want := range map[string]string{
		dir + "/main.c": "is not a trace file", dir + "/fifo": "not a regular file", dir: "is a directory",
		dir + "/no/run.tf": "create its directory", r.path: "a trace run is writing to it",
	} {
		require.ErrorContains(t, Check(path), want)
	}
	text, err := os.ReadFile(dir + "/main.c")
	require.NoError(t, err)
	require.Equal(t, "int main;", string(text))
}
