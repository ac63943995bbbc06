//! Which function serves which operation. `guard` has the list of those that get here.

use s3s::{S3, S3Request, S3Response, S3Result, dto};

use crate::call::Call;
use crate::fault::Fault;
use crate::{
    Gateway, acl, buckets, delete, lifecycle, listing, lock, multipart, read, tags, uploads, versioning,
    write,
};

/// A function returns its output, or a whole response if that has headers of its own.
trait IntoResponse<T> {
    fn into_response(self) -> S3Response<T>;
}

impl<T> IntoResponse<T> for T {
    fn into_response(self) -> S3Response<T> {
        S3Response::new(self)
    }
}

impl<T> IntoResponse<T> for S3Response<T> {
    fn into_response(self) -> Self {
        self
    }
}

/// `view` runs a function on the newest commit, and `transact` commits what it writes. A `transfer` does these itself.
macro_rules! run {
    (view, $serve:path, $gateway:expr, $input:ident, $call:ident) => {
        $gateway.objects.view(move |view| $serve(view, &$input, &$call)).await.map_err(Fault::from)?
    };
    (transact, $serve:path, $gateway:expr, $input:ident, $call:ident) => {
        $gateway.objects.transact(move |transaction| $serve(transaction, &$input, &$call)).await
    };
    (transfer, $serve:path, $gateway:expr, $input:ident, $call:ident) => {
        $serve($gateway, $input, $call).await
    };
}

macro_rules! operations {
    ($($operation:ident($input:ident) -> $output:ident: $kind:ident $serve:path;)*) => {
        #[async_trait::async_trait]
        impl S3 for Gateway {
            $(async fn $operation(&self, request: S3Request<dto::$input>) -> S3Result<S3Response<dto::$output>> {
                let (call, input) = (Call::of(&request.extensions)?, request.input);
                Ok(run!($kind, $serve, self, input, call)?.into_response())
            })*
        }
    };
}

operations! {
    list_buckets(ListBucketsInput) -> ListBucketsOutput: view buckets::list;
    create_bucket(CreateBucketInput) -> CreateBucketOutput: transact buckets::create;
    head_bucket(HeadBucketInput) -> HeadBucketOutput: view buckets::head;
    get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput: view buckets::locate;
    delete_bucket(DeleteBucketInput) -> DeleteBucketOutput: transact buckets::delete;
    get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput: view versioning::get;
    put_bucket_versioning(PutBucketVersioningInput) -> PutBucketVersioningOutput: transact versioning::put;
    get_object_lock_configuration(GetObjectLockConfigurationInput) -> GetObjectLockConfigurationOutput: view lock::get_configuration;
    put_object_lock_configuration(PutObjectLockConfigurationInput) -> PutObjectLockConfigurationOutput: transact lock::put_configuration;
    get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput) -> GetBucketLifecycleConfigurationOutput: view lifecycle::get;
    put_bucket_lifecycle_configuration(PutBucketLifecycleConfigurationInput) -> PutBucketLifecycleConfigurationOutput: transfer lifecycle::put;
    delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput: transact lifecycle::delete;
    get_bucket_tagging(GetBucketTaggingInput) -> GetBucketTaggingOutput: view tags::get_of_bucket;
    put_bucket_tagging(PutBucketTaggingInput) -> PutBucketTaggingOutput: transact tags::put_on_bucket;
    delete_bucket_tagging(DeleteBucketTaggingInput) -> DeleteBucketTaggingOutput: transact tags::delete_from_bucket;
    get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput: view acl::get_of_bucket;
    put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput: view acl::put_on_bucket;
    list_objects(ListObjectsInput) -> ListObjectsOutput: view listing::objects;
    list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output: view listing::objects_v2;
    list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput: view listing::versions;
    get_object(GetObjectInput) -> GetObjectOutput: transfer read::get;
    head_object(HeadObjectInput) -> HeadObjectOutput: view read::head;
    get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput: view read::attributes;
    put_object(PutObjectInput) -> PutObjectOutput: transfer write::put;
    copy_object(CopyObjectInput) -> CopyObjectOutput: transfer write::copy;
    delete_object(DeleteObjectInput) -> DeleteObjectOutput: transact delete::one;
    delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput: transact delete::many;
    get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput: view tags::get_of_object;
    put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput: transact tags::put_on_object;
    delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput: transact tags::delete_from_object;
    get_object_acl(GetObjectAclInput) -> GetObjectAclOutput: view acl::get_of_object;
    put_object_acl(PutObjectAclInput) -> PutObjectAclOutput: view acl::put_on_object;
    get_object_retention(GetObjectRetentionInput) -> GetObjectRetentionOutput: view lock::get_retention;
    put_object_retention(PutObjectRetentionInput) -> PutObjectRetentionOutput: transact lock::put_retention;
    get_object_legal_hold(GetObjectLegalHoldInput) -> GetObjectLegalHoldOutput: view lock::get_legal_hold;
    put_object_legal_hold(PutObjectLegalHoldInput) -> PutObjectLegalHoldOutput: transact lock::put_legal_hold;
    create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput: transact multipart::begin;
    list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput: view uploads::list;
    upload_part(UploadPartInput) -> UploadPartOutput: transfer multipart::put_part;
    upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput: transfer multipart::copy_part;
    list_parts(ListPartsInput) -> ListPartsOutput: view uploads::list_parts;
    complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput: transact multipart::complete;
    abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput: transact multipart::abort;
}
