//! The return type, split into what is cached and what is not.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Path, Result, ReturnType, Type, parse_quote};

use crate::types;

/// Each type is spelled as plainly as the source allows, since it appears in the user's docs.
pub(crate) struct Output {
    /// The body's type as an implementation of `Returns`, which converts to and from a read.
    pub(crate) returns: TokenStream,
    pub(crate) value: TokenStream,
    pub(crate) error: TokenStream,
    /// What callers get.
    pub(crate) public: TokenStream,
    pub(crate) check: Option<TokenStream>,
}

impl Output {
    pub(crate) fn parse(output: &ReturnType, larder: &Path) -> Result<Self> {
        let ty = match output {
            ReturnType::Default => &parse_quote!(()),
            ReturnType::Type(_, ty) => &**ty,
        };
        types::check_lasting(ty, "a cached value outlives the call; return an owned type here")?;
        Ok(match types::named(ty) {
            Some((name, arguments)) if name == "Result" => Self::result(ty, &arguments, larder),
            Some((name, _)) if name.to_string().ends_with("Result") => Self::either(ty, larder),
            _ => Self::plain(ty, larder),
        })
    }

    fn result(ty: &Type, arguments: &[&Type], larder: &Path) -> Self {
        let returns = quote!(<#ty as #larder::expansion::Returns<true>>);
        let (value, error) = match arguments {
            [value, error] => (quote!(#value), quote!(#error)),
            _ => (quote!(#returns::Value), quote!(#returns::Error)),
        };
        let public = quote!(::core::result::Result<#value, #larder::Error<#error>>);
        Self { returns, value, error, public, check: None }
    }

    /// `ApiResult<T>` is an alias and `SearchResult` a struct, which only the compiler knows.
    fn either(ty: &Type, larder: &Path) -> Self {
        let is_result = is_result(ty, larder);
        let returns = quote!(<#ty as #larder::expansion::Returns<#is_result>>);
        let (value, error) = (quote!(#returns::Value), quote!(#returns::Error));
        Self { public: quote!(#returns::Output), returns, value, error, check: None }
    }

    /// A `Result` that passed for a plain value would have its errors cached.
    fn plain(ty: &Type, larder: &Path) -> Self {
        let is_result = is_result(ty, larder);
        let message = "this alias hides a `Result`, whose errors must not be cached; \
                       write it out, or give it a name that ends in `Result`";
        let fail = quote_spanned!(ty.span()=> ::core::panic!(#message));
        Self {
            returns: quote!(<#ty as #larder::expansion::Returns<false>>),
            value: quote!(#ty),
            error: quote!(::core::convert::Infallible),
            public: quote!(#ty),
            check: Some(quote!(const _: () = if const #is_result { #fail };)),
        }
    }
}

fn is_result(ty: &Type, larder: &Path) -> TokenStream {
    quote!({
        use #larder::expansion::Plain as _;
        #larder::expansion::Probe::<#ty>::IS_RESULT
    })
}
