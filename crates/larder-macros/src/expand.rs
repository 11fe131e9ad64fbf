//! The functions that take the place of the user's: one that reads through the cache, and those
//! that return the cache.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote};
use syn::ext::IdentExt;
use syn::{Error, Ident, ItemFn, Result, Signature, parse_quote};

use crate::argument::Argument;
use crate::function::Function;
use crate::output::Output;
use crate::settings::Settings;

pub(crate) fn cached(settings: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let settings = Settings::parse(settings)?;
    let function = Function::parse(item, &settings.skipped)?;
    let output = Output::parse(&function.item.sig.output, &settings.larder)?;
    if let Some(map_err) = settings.map_err.as_ref().filter(|_| output.is_plain) {
        return Err(Error::new_spanned(
            map_err,
            "`map_err` needs a function that returns `Result`",
        ));
    }
    let (skipped, keyed) =
        function.arguments.iter().partition(|argument| settings.skipped.contains(&argument.name));
    let expansion = Expansion { settings: &settings, function: &function, output, keyed, skipped };
    let (reader, accessor) = (expansion.reader(), expansion.accessor());
    Ok(quote!(#reader #accessor))
}

struct Expansion<'a> {
    settings: &'a Settings,
    function: &'a Function,
    output: Output,
    keyed: Vec<&'a Argument>,
    skipped: Vec<&'a Argument>,
}

impl Expansion<'_> {
    /// Has the user's name, visibility and attributes.
    fn reader(&self) -> ItemFn {
        let Settings { larder, map_err, .. } = self.settings;
        let Output { returns, value, public, .. } = &self.output;
        let key = match self.keyed[..] {
            [only] => only.look_up(),
            _ => {
                let key = pack(&self.keyed, Argument::own);
                quote!(&#key)
            }
        };
        let ItemFn { sig, block, .. } = &self.function.item;
        // The body stays a function with the signature that the user wrote, so that `?`, `return`
        // and patterns mean what they did.
        let body = Signature { ident: format_ident!("__larder_body"), ..sig.clone() };
        let reading = if sig.asyncness.is_some() { self.read(&key) } else { self.block(&key) };
        let path = self.path();
        let key_parts = self.keyed.iter().map(|argument| argument.owned_type());
        let read = Ident::new("read", Span::mixed_site());
        let inputs =
            self.function.arguments.iter().map(|Argument { name, ty, .. }| quote!(#name: #ty));

        let mut reader = self.function.item.clone();
        reader.sig.inputs = parse_quote!(#(#inputs),*);
        let result = quote!(#returns::from_read(#read, #path));
        let result = match map_err {
            Some(map) => quote!(#larder::expansion::map_err(#result, #map)),
            None => {
                reader.sig.output = parse_quote!(-> #public);
                result
            }
        };
        reader.block.stmts = parse_quote! {
            #body #block
            #(#larder::expansion::check_key::<#key_parts>();)*
            #larder::expansion::check_value::<#value>();
            let #read = { #reading };
            #result
        };
        reader
    }

    /// The body's future is boxed in a second function: were that done in the reader, a recursive
    /// body's `Send` would depend on itself.
    fn read(&self, key: &TokenStream) -> TokenStream {
        let (larder, cache) = (&self.settings.larder, self.holder_name());
        let Output { returns, value, .. } = &self.output;
        let (keyed, skipped) = (declare(&self.keyed), declare(&self.skipped));
        let owned = pack(&self.skipped, Argument::own);
        let lent = self.function.arguments.iter().map(Argument::lend);
        quote! {
            fn __larder_load(#keyed, #skipped) -> #larder::expansion::Loading<#value, #returns::Shared> {
                ::std::boxed::Box::pin(async move {
                    #returns::into_result(__larder_body(#(#lent),*).await)
                })
            }
            #larder::expansion::read(#cache(), #key, move || #owned, __larder_load).await
        }
    }

    /// The read of a synchronous function. Only a miss copies the key for the body.
    fn block(&self, key: &TokenStream) -> TokenStream {
        let (returns, cache) = (&self.output.returns, self.holder_name());
        let (keyed, looked_up) = (declare(&self.keyed), Ident::new("key", Span::mixed_site()));
        let lent = self.function.arguments.iter().map(Argument::lend);
        quote! {
            let #looked_up = #key;
            #cache().get_blocking(#looked_up, move || {
                let #keyed = ::std::borrow::ToOwned::to_owned(#looked_up);
                #returns::into_result(__larder_body(#(#lent),*))
            })
        }
    }

    fn accessor(&self) -> TokenStream {
        let Settings { larder, calls, checks, configure, .. } = self.settings;
        let Output { returns, value, error, check, .. } = &self.output;
        let ItemFn { vis, sig, attrs, .. } = &self.function.item;
        let (name, holder, path) = (self.beside("cache"), self.holder_name(), self.path());
        let key = pack(&self.keyed, Argument::owned_type);
        let [public, cache] = [error, &quote!(#returns::Shared)]
            .map(|error| quote!(#larder::Cache<#key, #value, #error, #larder::WithoutLoader>));
        let configure =
            configure.as_ref().map_or(quote!(::core::convert::identity), |f| quote!(#f));
        let doc = format!("The cache of [`{}()`].", sig.ident.unraw());
        let hidden = attrs.iter().filter(|attribute| {
            attribute.path().is_ident("doc")
                && attribute.parse_args::<Ident>().is_ok_and(|word| word == "hidden")
        });
        quote! {
            #[doc = #doc]
            #(#hidden)*
            #vis fn #name() -> &'static #public {
                #(#checks)*
                #check
                #returns::as_declared(#holder())
            }

            #[doc(hidden)]
            #[inline]
            fn #holder() -> &'static #cache {
                static __LARDER_CACHE: ::std::sync::OnceLock<#cache> = ::std::sync::OnceLock::new();
                __LARDER_CACHE.get_or_init(|| {
                    #larder::expansion::build(
                        #larder::Cache::<#key, #value, #returns::Shared>::builder().name(#path) #(#calls)*,
                        #configure,
                        #path,
                    )
                })
            }
        }
    }

    /// The function that holds the `static`. An attribute cannot tell that it is inside an `impl`,
    /// where the one error is that this name is not found. So the name says what to do.
    fn holder_name(&self) -> Ident {
        self.beside("cannot_be_cached_in_an_impl_so_make_it_a_free_function")
    }

    fn beside(&self, suffix: &str) -> Ident {
        // Marked as the macro's own, so that lints on the user's name do not fire a second time.
        let name = &self.function.item.sig.ident;
        format_ident!("{}_{suffix}", name, span = Span::call_site().located_at(name.span()))
    }

    /// The function's path as a string, for the cache's default name and for panics.
    fn path(&self) -> TokenStream {
        let name = self.function.item.sig.ident.unraw().to_string();
        quote!(::core::concat!(::core::module_path!(), "::", #name))
    }
}

/// A pattern and its type, which bind the arguments in their owned forms.
fn declare(arguments: &[&Argument]) -> TokenStream {
    let names = pack(arguments, |Argument { name, .. }| quote!(#name));
    let types = pack(arguments, Argument::owned_type);
    quote!(#names: #types)
}

/// One argument stands for itself, and any other number is a tuple.
fn pack(arguments: &[&Argument], part: impl Fn(&Argument) -> TokenStream) -> TokenStream {
    match arguments {
        [only] => part(only),
        _ => {
            let parts = arguments.iter().map(|argument| part(argument));
            quote!((#(#parts),*))
        }
    }
}
