package s3

import (
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"

	"golang.org/x/sys/unix"
	sqlite3 "modernc.org/sqlite/lib"
)

// A code is a kind of error. Clients act on its name.
type code struct {
	status int
	name   string
}

var (
	accessDenied          = code{http.StatusForbidden, "AccessDenied"}
	badDigest             = code{http.StatusBadRequest, "BadDigest"}
	bucketExists          = code{http.StatusBadRequest, "BucketAlreadyOwnedByYou"}
	bucketNotEmpty        = code{http.StatusBadRequest, "BucketNotEmpty"}
	entityTooLarge        = code{http.StatusBadRequest, "EntityTooLarge"}
	incompleteBody        = code{http.StatusBadRequest, "IncompleteBody"}
	insufficientStorage   = code{http.StatusInsufficientStorage, "InsufficientStorage"}
	internalError         = code{http.StatusInternalServerError, "InternalError"}
	invalidAccessKey      = code{http.StatusForbidden, "InvalidAccessKeyId"}
	invalidArgument       = code{http.StatusBadRequest, "InvalidArgument"}
	invalidBucketName     = code{http.StatusBadRequest, "InvalidBucketName"}
	invalidDigest         = code{http.StatusBadRequest, "InvalidDigest"}
	invalidKey            = code{http.StatusBadRequest, "InvalidKey"}
	invalidPart           = code{http.StatusBadRequest, "InvalidPart"}
	invalidPartNumber     = code{http.StatusRequestedRangeNotSatisfiable, "InvalidPartNumber"}
	invalidPartOrder      = code{http.StatusBadRequest, "InvalidPartOrder"}
	invalidRange          = code{http.StatusRequestedRangeNotSatisfiable, "InvalidRange"}
	invalidRequest        = code{http.StatusBadRequest, "InvalidRequest"}
	malformedHeader       = code{http.StatusBadRequest, "AuthorizationHeaderMalformed"}
	malformedQuery        = code{http.StatusBadRequest, "AuthorizationQueryParametersError"}
	malformedXML          = code{http.StatusBadRequest, "MalformedXML"}
	metadataTooLarge      = code{http.StatusBadRequest, "MetadataTooLarge"}
	methodNotAllowed      = code{http.StatusMethodNotAllowed, "MethodNotAllowed"}
	noSuchBucket          = code{http.StatusNotFound, "NoSuchBucket"}
	noSuchKey             = code{http.StatusNotFound, "NoSuchKey"}
	noSuchUpload          = code{http.StatusNotFound, "NoSuchUpload"}
	notImplemented        = code{http.StatusNotImplemented, "NotImplemented"}
	payloadMismatch       = code{http.StatusBadRequest, "XAmzContentSHA256Mismatch"}
	preconditionFailed    = code{http.StatusPreconditionFailed, "PreconditionFailed"}
	requestTimeout        = code{http.StatusBadRequest, "RequestTimeout"}
	serviceUnavailable    = code{http.StatusServiceUnavailable, "ServiceUnavailable"}
	signatureDoesNotMatch = code{http.StatusForbidden, "SignatureDoesNotMatch"}
	slowDown              = code{http.StatusServiceUnavailable, "SlowDown"}
	timeTooSkewed         = code{http.StatusForbidden, "RequestTimeTooSkewed"}
)

// ErrSlowDown is for [Refuse] to tell a stranger who sends too much.
var ErrSlowDown error = failure{slowDown, "too many requests without a valid signature; slow down, or sign them"}

type failure struct {
	code
	message string
}

func (f failure) Error() string { return f.message }

func (c code) errorf(format string, args ...any) error {
	return failure{c, fmt.Sprintf(format, args...)}
}

func (c code) is(err error) bool { return err != nil && failureOf(err).code == c }

func failureOf(err error) failure {
	if f, ok := errors.AsType[failure](err); ok {
		return f
	} else if diskFull(err) {
		return failure{insufficientStorage, "the disk that holds the state directory is full; delete objects, or free space on it"}
	}
	return failure{internalError, err.Error()}
}

func diskFull(err error) bool {
	return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) ||
		hasCode(err, sqlite3.SQLITE_FULL) || hasCode(err, sqlite3.SQLITE_IOERR_SHMSIZE)
}

// Refuse answers with an error, in S3's form.
func Refuse(w http.ResponseWriter, err error) {
	f := failureOf(err)
	_ = writeXML(w, f.status, xml.Name{Local: "Error"}, struct{ Code, Message string }{f.name, f.message})
}
