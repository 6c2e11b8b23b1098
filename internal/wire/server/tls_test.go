package server

import (
	"crypto/tls"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/rlitego/rlite-go/internal/testkit/servertest"
)

func TestTLS(t *testing.T) {
	cert, key, client := servertest.Certificate(t)
	e := loopback(t)
	var err error
	e.TLS, err = LoadTLS(os.ReadFile, cert, key, cert)
	must(t, err)
	stop := start(t, Options{Grace: time.Hour}, e)

	dial(t, e) // one that never shakes hands holds up neither others nor the shutdown
	conn := tls.Client(dial(t, e), client)
	expect(t, conn, "hi", "hi")

	if got := exchange(dial(t, e), "in the clear"); !strings.HasPrefix(got, "error") {
		t.Errorf("a client without TLS got %q", got)
	}
	anonymous := client.Clone()
	anonymous.Certificates = nil
	if got := exchange(tls.Client(dial(t, e), anonymous), "hi"); !strings.HasPrefix(got, "error") {
		t.Errorf("a client without a certificate got %q", got)
	}

	stop()
	if rest, err := io.ReadAll(conn); string(rest) != "bye\n" || err != nil {
		t.Errorf("at shutdown got %q, %v", rest, err)
	}
}

func TestLoadTLSNamesTheFile(t *testing.T) {
	cert, key, _ := servertest.Certificate(t)
	for culprit, files := range map[string][3]string{"missing.pem": {"missing.pem", key}, cert: {cert, cert}, key: {cert, key, key}} {
		if _, err := LoadTLS(os.ReadFile, files[0], files[1], files[2]); err == nil || !strings.Contains(err.Error(), culprit) {
			t.Errorf("LoadTLS(%q) = %v", files, err)
		}
	}
}
