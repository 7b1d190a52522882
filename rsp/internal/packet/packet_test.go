package packet

import (
	"math/big"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/target"
)

func parse[T any](t *testing.T, text string, read func(*Scanner) T) T {
	t.Helper()
	in := Scan([]byte(text))
	value := read(in)
	require.NoError(t, in.End())
	return value
}

func TestNumbersThatDoNotFitAreRefused(t *testing.T) {
	require.Equal(t, ^uint64(0), parse(t, "000ffffffffffffffff", (*Scanner).Uint))
	for text, read := range map[string]func(*Scanner){
		"10000000000000000": func(s *Scanner) { s.Uint() },
		"80000000":          func(s *Scanner) { s.Int() },
		"7fffffff,00":       func(s *Scanner) { s.Bytecode() },
		"abc":               func(s *Scanner) { s.Bytes() },
		"a}":                func(s *Scanner) { s.Binary() },
		"":                  func(s *Scanner) { s.Uint() },
	} {
		in := Scan([]byte(text))
		read(in)
		require.ErrorIs(t, in.End(), ErrMalformed, text)
	}
}

func TestActionsNeedNoSeparator(t *testing.T) {
	require.Equal(t, Actions{Number: 2, Addr: 0x400, Stepping: true, More: true, List: []tracedef.Action{
		{Kind: tracedef.Registers, Mask: big.NewInt(0x1ff)},
		{Kind: tracedef.Memory, Base: tracedef.NoBase, Offset: 0x10, Length: 4},
		{Kind: tracedef.Expression, Code: []byte{0x27}},
		{Kind: tracedef.MarkerData},
	}}, parse(t, "2:400:SR01FFMFFFFFFFF,10,4X00000001,27L-", (*Scanner).Actions))
}

func TestResumption(t *testing.T) {
	require.Equal(t, []target.Action{
		{Threads: target.ThreadID{PID: 1, TID: 2}, Kind: target.Step, From: 0x10, To: 0x20},
		{Threads: target.ThreadID{PID: 3, TID: target.Any}, Signal: syscall.SIGUSR1},
		{Threads: AllThreads, Kind: target.Halt},
	}, parse(t, "r10,20:p1.2;C1e:p3.-1;t", (*Scanner).Resumption))
}

func TestEverySignalSurvivesTheRoundTrip(t *testing.T) {
	for sig := syscall.Signal(1); sig <= lastSignal; sig++ {
		var r Reply
		r.Printf("%x", SignalNumber(sig))
		require.Equal(t, sig, parse(t, string(r), (*Scanner).Signal))
	}
}

func TestEveryByteSurvivesEscaping(t *testing.T) {
	var data []byte
	for b := range 256 {
		data = append(data, byte(b))
	}
	var r Reply
	r.Binary(data)
	require.Regexp(t, `^[^$#*]*$`, string(r))
	require.Equal(t, data, parse(t, string(r), (*Scanner).Binary))
	require.Equal(t, len(data), Fitting(data, len(r)))
	require.Equal(t, len(data)-1, Fitting(data, len(r)-1))
}
