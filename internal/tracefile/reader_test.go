package tracefile

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
)

func savedBytes(r *rig) []byte {
	r.save()
	data, err := os.ReadFile(r.path)
	require.NoError(r, err)
	return data
}

func TestReaderGivesTheWholeFramesOfAFileCutAnywhere(t *testing.T) {
	r := newRig(t, 1<<16, false)
	r.hit(5)
	data := savedBytes(r)
	start := bytes.Index(data, []byte("\n\n")) + 2
	size := (len(data) - len(terminator) - start) / 5
	for _, cut := range []int{0, 3, len(magic), start / 2, start - 1} {
		_, err := NewReader(bytes.NewReader(data[:cut]))
		require.ErrorIs(t, err, ErrCut)
	}
	for cut := start; cut < start+5*size+2; cut++ {
		reader, err := NewReader(bytes.NewReader(data[:cut]))
		require.NoError(t, err)
		c := readAll(reader)
		require.ErrorIs(t, c.end, ErrCut)
		require.Equal(t, count(0, (cut-start)/size), c.words())
	}
}

func TestReaderTakesAFrameLargerThanItsBuffer(t *testing.T) {
	var blocks []byte
	for n := range 20 {
		blocks = append(le.AppendUint16(le.AppendUint64(append(blocks, 'M'), uint64(n)<<16), 60000), make([]byte, 60000)...)
	}
	data := append(le.AppendUint32([]byte(magic+"\n\x01\x00"), uint32(len(blocks))), blocks...)
	reader, err := NewReader(bytes.NewReader(append(data, terminator...)))
	require.NoError(t, err)
	c := readAll(reader)
	require.NoError(t, c.end)
	require.Len(t, c.frames[0].Memory, 20)
}

func TestReaderRefusesWhatItWouldMisread(t *testing.T) {
	for text, want := range map[string]string{
		"\x7fELF":          "not a trace file",
		magic + "R zz\n\n": "line 2 of its header",
		magic + "tdesc <architecture>aarch64</architecture>\n\n": `"aarch64"`,
		magic + note("file version=%d", Version+1) + "\n\n":      "upgrade tpserver",
		magic + "\n\x01\x00\x01\x00\x00\x00?":                    "frame 0, at byte 9",
		magic + "\n\x01\x00\xff\xff\xff\xff":                     "frame 0 claims",
	} {
		reader, err := NewReader(bytes.NewReader([]byte(text)))
		if err == nil {
			err = readAll(reader).end
		}
		require.ErrorContains(t, err, want)
	}
	_, err := OpenReader(t.TempDir())
	require.ErrorContains(t, err, "without -ctf")
}

func TestReaderNoticesThatAnotherRunTookTheFile(t *testing.T) {
	r := newRig(t, 1<<16, true)
	s := r.start(Options{})
	reader, err := OpenReader(r.path)
	require.NoError(t, err)
	defer reader.Close()
	require.NoError(t, r.stop(s))
	r.d.Status.Start = r.d.Status.Start.Add(1000)
	r.start(Options{})
	require.ErrorContains(t, readAll(reader).end, "another run")
}

func FuzzReader(f *testing.F) {
	samples, err := filepath.Glob("testdata/*.tf")
	require.NoError(f, err)
	for _, path := range samples {
		data, err := os.ReadFile(path)
		require.NoError(f, err)
		f.Add(data)
	}
	f.Add([]byte(magic + "R a4\nstatus 0;tstop::0;tframes:1\ntsv 1:0:0:6e\ntp T1:10:E:0:0:F5\ntp Z1:10:at:0:1:66\n" +
		note("file version=1 state=open part=0 pid=1 origin=0 dropped=0 faults=0") + "\n" +
		note("module bias=0x0 start=0x0 end=0x1 main=true build-id=ab path=/a") + "\n\n" +
		"\x01\x00\x1d\x00\x00\x00M12345678\x01\x00xV\x01\x00\x00\x0012345678S\x01\x00x" + terminator))
	f.Fuzz(func(t *testing.T, data []byte) {
		reader, err := NewReader(bytes.NewReader(data))
		if err != nil {
			return
		}
		held := 0
		for _, frame := range readAll(reader).frames {
			held += frameHeader + len(frame.Marker) + len(frame.Register(0))
			for _, m := range frame.Memory {
				held += len(m.Data)
			}
		}
		require.Less(t, held, len(data), "frames hold only what is in the file")
		require.LessOrEqual(t, len(reader.buffer), max(readSize, 2*len(data)))
	})
}

func TestMissingRegistersAreNotShownAsValues(t *testing.T) {
	r := newRig(t, 1<<16, false)
	f := frames.Frame{Tracepoint: 1}
	f.Registers.Has, f.Registers.Missing = amd64.General|amd64.PC, ^uint32(1<<amd64.RSI|1<<amd64.RIP)
	f.Registers.General[amd64.RSI] = 6
	e := newEncoder(r.b, r.d)
	for version, data := range [][]byte{
		frames.AppendFrame(nil, &f, r.d.Layout, e.header.RegisterSize), // what GDB saves
		e.appendFrame(nil, &f, 0, 0),
	} {
		var read Frame
		require.True(t, read.decode(data[frameHeader:], &Header{Version: version, RegisterSize: e.header.RegisterSize}, tracepoint{}))
		require.EqualValues(t, 6, le.Uint64(read.Register(amd64.RSI)))
		require.Nil(t, read.Register(amd64.RDI))
		require.Nil(t, read.Register(amd64.EFLAGS))
	}
}
