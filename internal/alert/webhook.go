package alert

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"syscall"
	"time"
)

// answerWithin is how long a webhook is given.
const answerWithin = 10 * time.Second

// A refusal is an answer other than success.
type refusal int

func (r refusal) Error() string {
	if r/100 == 3 {
		return fmt.Sprintf("it answered %d, and a redirect is not followed; give the URL that it leads to", int(r))
	}
	return fmt.Sprintf("it answered %d", int(r))
}

// transient reports whether another attempt might fare better.
func transient(err error) bool {
	status, answered := errors.AsType[refusal](err)
	return err != nil && (!answered || status >= 500 || status == http.StatusRequestTimeout || status == http.StatusTooManyRequests)
}

// send makes one attempt. Its error has no part of the URL, which may be a secret.
func (d Delivery) send(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, answerWithin)
	defer cancel()
	body, err := json.Marshal(d.Notice)
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, d.Webhook, bytes.NewReader(body))
	if err != nil {
		return errors.New("its URL is malformed")
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", "yoq")
	req.Close = true
	client := http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	resp, err := client.Do(req)
	if err != nil {
		return anonymous(err)
	}
	_ = resp.Body.Close() // Only the status matters, and the body may repeat the URL.
	if resp.StatusCode/100 != 2 {
		return refusal(resp.StatusCode)
	}
	return nil
}

// anonymous says what kind of failure err is, without its text.
func anonymous(err error) error {
	var errno syscall.Errno
	switch {
	case errors.As(err, new(*net.DNSError)):
		return errors.New("its host's name does not resolve")
	case errors.As(err, new(*tls.CertificateVerificationError)):
		return errors.New("its certificate is not trusted")
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("it gave no answer within %s", answerWithin)
	case errors.As(err, &errno):
		return errno
	}
	return errors.New("it gave no valid answer")
}
