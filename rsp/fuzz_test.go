package rsp

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/debuglog"
	"github.com/tpserver/tpserver/rsp/internal/packet"
	"github.com/tpserver/tpserver/rsp/internal/transport"
	"github.com/tpserver/tpserver/target"
	"github.com/tpserver/tpserver/tracepoint"
)

type recorder struct{ bytes.Buffer }

func (*recorder) Close() error { return nil }

// touchesMachine reports whether a packet would reach past the fake, to real files.
func touchesMachine(name, args []byte) bool {
	command := packet.Scan(args).Text()
	return string(name) == "vFile" || string(name) == "QTSave" || bytes.Contains(args, []byte("osdata")) ||
		string(name) == "qRcmd" && (strings.Contains(command, "debug") || strings.Contains(command, "libthread"))
}

// FuzzSession sends packets, one to a line. Nothing may panic, and every reply must be well framed.
func FuzzSession(f *testing.F) {
	const run = "QTinit\nQTDV:1:5:0:6e\nQTDP:1:100:E:2:0:F5:X3,220127-\nQTDP:-1:100:R01M-1,10000,2X4,2e000127-\nQTDP:-1:100:SM7,8,4\n" +
		"QTDPsrc:1:100:at:0:1:66\nQTro:10,20:30,40\nQTBuffer:size:1000\nQTBuffer:circular:1\nQTDisconnected:1\nQTNotes:user:61;notes:62;\nQTStart\n"
	for _, seed := range []string{
		"qSupported:multiprocess+;swbreak+;error-message+\n!\n?\nHgp0.0\ng\np10\nP0=0102030405060708\nG0102030405060708\nqC\nT500000\nqfThreadInfo\nqAttached:500000",
		"m10000,10\nx10000,10\nM10000,1:00\nX10000,1:}]\nqCRC:10000,10\nqSearch:memory:10000;100;a\nqGetTLSAddr:500000,0,0",
		"QNonStop:1\n?\nvStopped\nvCont;r1,2:p500000.-1;C1e;t\nvCtrlC\nvStopped\nc\nS05\nQPassSignals:e;1e\nQCatchSyscalls:1;3c\nvAttach;500000",
		"Z0,10000,1;X3,220127;cmds:1,X1,27\nD\nz0,10000,1\nZ2,10000,8\nqXfer:threads:read::0,10\nqXfer:siginfo:write::0:a\nqXfer:libraries-svr4:read::5,10",
		"!\nQEnvironmentHexEncoded:613d62\nQEnvironmentUnset:61\nQSetWorkingDir:7e\nvRun;61;62\nR0\nqExecAndArgs\nvKill;500000\nk",
		"vFile:open:61,0,0\nvFile:pwrite:3,0,a\nvFile:pread:3,1,0\nqRcmd,68656c70\nqTfSTM\nqTsSTM\nqTSTMat:10000",
		run + "QTDisable:1:100\nQTEnable:1:100\nQTDP:2:200:E:0:1\nqTStatus\nqTfP\nqTsP\nqTfV\nqTsV\nqTP:1:100\nqRcmd,70726f626573\nD\nqSupported\n?",
		run + "QTStop\nQTFrame:0\ng\nm10000,4\nqTV:1\nqXfer:traceframe-info:read::0,99\nQTFrame:range:0:fff\nqTBuffer:0,100\nqTBuffer:5,1",
	} {
		f.Add(seed, false)
	}
	f.Add("qOffsets\n?\nc\nvCtrlC\ns\nM10000,1:00\n"+run+"D", true)
	f.Fuzz(func(t *testing.T, script string, kernel bool) {
		s := fuzzedServer(t, kernel)
		var out recorder
		c := newClient(&transport.Conn{ReadWriteCloser: &out})
		for line := range bytes.SplitSeq([]byte(script), []byte("\n")) {
			if name, args := packet.Split(line); touchesMachine(name, args) {
				in := packet.Scan(args)
				new(session).parseFileCall(in.Until(':'), in.Expect(":"))
				continue
			}
			out.Reset()
			s.serve(c, request{body: line})
			require.Regexp(t, `^([$%][^$#]*#[0-9a-f]{2})*$`, out.String())
		}
		require.NoError(t, s.experiment.Close())
	})
}

func fuzzedServer(t *testing.T, kernel bool) *server {
	var tg target.Target = newFake()
	if kernel {
		tg = fakeKernel{tg}
	}
	// ReadOnly keeps the experiment's monitor commands from writing files.
	e := tracepoint.New(tg, tracepoint.Options{ReadOnly: true})
	s, err := newServer(tg, e, Options{Console: io.Discard, Log: debuglog.New()})
	require.NoError(t, err)
	s.end = func(error) {}
	return s
}
